import os
import pickle
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from support import DEADLINE, finish, open_descriptors, until

import shmpipe

RECORD = np.dtype([("id", "u1"), ("position", "f8", (3,)), ("inner", [("tag", "S3")])])
DTYPES = [
    *"?bBhIqefdgFDG",
    *[">i4", ">c8", "S5", "U3", "V7", "V0", "M8[ns]", "m8[25us]", "M8"],
    RECORD,
    np.dtype([("a", "u1"), ("b", "f8")], align=True),
    np.dtype([(("a title", 'it\'s "λ"\n\\'), "i2"), ((7, "b"), "u1")]),
    np.dtype([("a", "u1"), ("b", "f8")])[["b", "a"]],
    np.dtype({"names": ["whole", "half"], "formats": ["u4", "u2"], "offsets": [0, 2]}),
    np.dtype([("outer", RECORD[["inner", "id"]], (2,))]),
    np.dtype(("i4", [("low", "i2"), ("high", "i2")])),
    np.dtype([("a", np.dtype("f4", metadata={"unit": object()}))]),
    np.dtype([]),
]


@pytest.fixture(autouse=True)
def directory(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as path:
        monkeypatch.setenv("SHMPIPE_DIR", path)
        yield path


def double(name, directory):
    array = shmpipe.attach(name, directory=directory)
    array *= 2


def test_another_process_attaches_by_name(context, start, directory):
    array = shmpipe.create("a", (2, 3), "i4")
    assert type(array) is np.ndarray and not array.any() and array.ctypes.data % 64 == 0
    array[:] = [[1, 2, 3], [4, 5, 6]]
    finish(start(context, double, "a", directory))
    assert shmpipe.list_arrays() == ["a"]
    shmpipe.unlink("a")
    assert array.tolist() == [[2, 4, 6], [8, 10, 12]]
    for call in (shmpipe.attach, shmpipe.unlink):
        with pytest.raises(FileNotFoundError, match='no array named "a"'):
            call("a")


def test_the_default_directory_is_private_and_in_memory(monkeypatch):
    monkeypatch.delenv("SHMPIPE_DIR")
    name = f"test-{os.urandom(8).hex()}"
    shmpipe.create(name, 3, temporary=True)[:] = 1.5
    assert np.load(f"/dev/shm/shmpipe-{os.geteuid()}/{name}.npy").tolist() == [1.5] * 3
    shmpipe.unlink(name)


@pytest.mark.parametrize("dtype", [np.dtype(dtype) for dtype in DTYPES], ids=range(len(DTYPES)))
def test_any_dtype_without_objects_comes_back_the_same_here_and_in_numpy(dtype, directory):
    made = shmpipe.create("a", (2, 3), dtype)
    pattern = bytes(index % 251 for index in range(made.nbytes))
    memoryview(made.base)[:] = pattern
    found = shmpipe.attach("a")
    assert bytes(found.base) == pattern
    for array in (made, found, np.load(f"{directory}/a.npy")):
        assert (array.dtype, array.dtype.names, array.shape) == (dtype, dtype.names, (2, 3))


@pytest.mark.parametrize(
    ("shape", "dtype", "order"),
    [
        (5, float, "C"),
        ((), "i2", "C"),
        ((0, 3), "f4", "F"),
        (np.array([2, 3]), "(4,)u1", "C"),
        ([2, 3], "U", "F"),
    ],
)
def test_arguments_mean_what_they_mean_to_numpy(shape, dtype, order):
    shmpipe.create("a", shape, dtype, order=order)
    ours, theirs = shmpipe.attach("a"), np.zeros(shape, dtype, order)
    assert (ours.shape, ours.dtype, ours.flags.fnc) == (theirs.shape, theirs.dtype, theirs.flags.fnc)


@pytest.mark.parametrize("dtype", [object, [("a", "i4"), ("b", "O")], ("O", (2,))])
def test_a_dtype_with_objects_is_refused(dtype):
    with pytest.raises(TypeError, match="Python objects"):
        shmpipe.create("a", 3, dtype)
    assert shmpipe.list_arrays() == []


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"name": "../a"}, ValueError, "slash"),
        ({"name": "a\0"}, ValueError, "NUL"),
        ({"shape": -1}, ValueError, "negative"),
        ({"shape": 2**70}, ValueError, "large"),
        ({"shape": (2**40, 2**40)}, ValueError, "too large"),
        ({"shape": 2**55}, OSError, "cannot allocate .* free"),
        ({"shape": 1.5}, TypeError, "integer"),
        ({"order": "K"}, ValueError, "order"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        shmpipe.create(**{"name": "a", "shape": 1} | arguments)
    assert shmpipe.list_arrays() == []


def test_a_name_in_use_is_replaced_only_on_request():
    old = shmpipe.create("a", 2)
    with pytest.raises(FileExistsError):
        shmpipe.create("a", 2)
    shmpipe.create("a", 3, replace=True)[:] = 1
    assert (old.tolist(), shmpipe.attach("a").tolist()) == ([0, 0], [1, 1, 1])


def test_a_file_that_numpy_saved_on_disk_is_attached_in_place(tmp_path):
    np.save(tmp_path / "a", np.asfortranarray(np.arange(6).reshape(2, 3)))
    shmpipe.attach("a", directory=tmp_path)[1, 0] = 30
    assert np.load(tmp_path / "a.npy").tolist() == [[0, 1, 2], [30, 4, 5]]


@pytest.mark.parametrize(
    ("descr", "words"),
    [
        ("'|O'", "Python objects"),
        ("'<M8[eons]'", "does not know"),
        ("[('a', '<i4'), ('a', '<i4')]", "does not know"),
        ("('|V8', {'names': ['a'], 'formats': ['O']})", "does not know|Python objects"),
        ("'<c16'", "short"),
    ],
)
def test_a_file_that_cannot_be_mapped_safely_is_refused(descr, words, tmp_path):
    header = f"{{'descr': {descr}, 'fortran_order': False, 'shape': (1,)}}".ljust(118).encode()
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\1\0\x76\0" + header + b"\xff" * 8)
    with pytest.raises(ValueError, match=words):
        shmpipe.attach("a", directory=tmp_path)


def test_a_readonly_array_cannot_be_made_writable():
    writer, reader = shmpipe.create("a", 2), shmpipe.attach("a", readonly=True)
    writer[0] = 1
    assert reader[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        reader[0] = 2
    with pytest.raises(ValueError, match="WRITEABLE"):
        reader.flags.writeable = True


def test_a_view_keeps_the_mapping_and_no_descriptor(directory):
    shmpipe.create("first", 1)
    before = open_descriptors()
    views = [shmpipe.create(f"a{index}", 4)[1:] for index in range(200)]
    assert open_descriptors() == before and not any(view.any() for view in views)
    del views
    with open("/proc/self/maps") as maps:
        assert sum(directory in line for line in maps) == 1  # this process's lease


def test_temporary_names_go_when_the_whole_process_group_is_killed(directory):
    script = """
import os, signal, shmpipe
shmpipe.create('kept', 1)
shmpipe.create('brief', 1, temporary=True)
shmpipe.SharedDict.create('tree', temporary=True)['a'] = {'b': 1}
os.killpg(0, signal.SIGKILL)
"""
    # The output's pipe would stay open if the daemon had kept it.
    run = subprocess.run(
        [sys.executable, "-c", script], process_group=0, capture_output=True, timeout=DEADLINE
    )
    assert run.returncode == -signal.SIGKILL, run.stderr
    until(lambda: sorted(os.listdir(directory)) == [f".shmpipe-{os.geteuid()}", "kept.npy"])


def increment(array):
    array += 1


def increment_received(connection):
    increment(connection.recv())


def test_a_view_of_a_named_array_travels_by_reference(context, start):
    array = shmpipe.create("a", (3, 4), "i8")
    assert shmpipe.is_shared(array[1:, ::-2])
    ours, theirs = shmpipe.Pipe()
    child = start(context, increment_received, theirs)
    ours.send(array[1:, ::-2])
    finish(child)
    finish(start(context, increment, array[0]))
    assert array.tolist() == [[1, 1, 1, 1], [0, 1, 0, 1], [0, 1, 0, 1]]


def test_an_array_that_has_lost_its_name_travels_as_a_copy_and_is_never_mistaken_for_its_successor():
    array = shmpipe.create("a", 3)
    array[:] = 7
    assert not shmpipe.is_shared(pickle.loads(pickle.dumps(array)))
    ours, theirs = shmpipe.Pipe()
    ours.send(array)
    shmpipe.create("a", 3, replace=True)
    with pytest.raises(FileNotFoundError, match="replaced after it was sent"):
        theirs.recv()
    with pytest.warns(RuntimeWarning, match="sent as a copy"):
        ours.send(array)
    assert theirs.recv().tolist() == [7, 7, 7]
