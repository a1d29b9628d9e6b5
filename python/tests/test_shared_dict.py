import itertools
import os
import pickle
import shutil
import signal
import tempfile
from collections.abc import MutableMapping
from pathlib import Path

import numpy as np
import pytest
from support import finish, open_descriptors, until

from shmpipe import SharedDict, is_shared


@pytest.fixture
def directory():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as path:
        yield path


@pytest.fixture
def shared(directory):
    return SharedDict.create("d", directory=directory)


def test_it_behaves_as_a_dict_does(shared):
    assert isinstance(shared, MutableMapping)
    plain = {}
    steps = [
        lambda d: d.update({"a": 1, 2: None, "c": [3]}, d=b"4"),
        lambda d: (d["a"], d.get(2, 0), d.get("x"), d.get("x", 5), "c" in d, "x" in d, len(d)),
        lambda d: (d.setdefault("a", 9), d.setdefault("e", 9), d.setdefault("f")),
        lambda d: (d.pop("a"), d.pop("a", None), d.pop(2), d.popitem()),
        lambda d: (
            list(d.items()),
            list(d.values()),
            ("e", 9) in d.items(),
            9 in d.values(),
            d.keys() & {"c"},
        ),
        lambda d: d.__delitem__("c"),
        lambda d: d.clear(),
        bool,
    ]
    for step in steps:
        assert step(shared) == step(plain)
        assert shared == plain == shared.to_dict()
    for call in (shared.__getitem__, shared.__delitem__, shared.pop, lambda _: shared.popitem()):
        with pytest.raises(KeyError):
            call("missing")


def test_keys_come_back_with_their_type(shared):
    texts = ["", ".", "..", "a/b", "\0", "1", "True", "星", "\udc80", "\ud83d\ude00", "😀", "k" * 10**5]
    keys = [*texts, 1, 0, -5, 10**300, True, False]
    for index, key in enumerate(keys):
        shared[key] = index
    assert sorted(map(repr, shared)) == sorted(map(repr, keys))
    assert [shared[key] for key in keys] == list(range(len(keys)))
    assert shared[np.int64(-5)] == shared[-5] and shared[np.str_("星")] == shared["星"]
    for key in (1.0, None, (1,), b"a"):
        with pytest.raises(TypeError, match="str, int or bool"):
            shared[key] = 1


ARRAYS = [
    np.arange(6.0).reshape(2, 3),
    np.arange(6).reshape(2, 3).T,
    np.arange(24, dtype=">i2").reshape(4, 6)[::-1, ::2],
    np.broadcast_to(np.float32(2), (3, 2)),
    np.array(5),
    np.empty((0, 2)),
    np.array(["2020-01-01"], "M8[s]"),
    np.array([(1, 2.5)], [("a", "u1"), ("b", "f8")])[["b", "a"]],
]


@pytest.mark.parametrize("array", ARRAYS, ids=range(len(ARRAYS)))
def test_an_array_is_stored_as_a_named_array(shared, array):
    shared["a"] = array
    for found in (shared["a"], np.load(f"{shared.path}/s-a")):
        assert (found.dtype, found.shape, found.tolist()) == (array.dtype, array.shape, array.tolist())
    assert is_shared(shared["a"])


def test_what_a_npy_file_or_a_subdict_would_change_is_pickled(shared):
    shared.update(masked=np.ma.array([1, 2], mask=[0, 1]), objects=np.array([{}, 1]), pairs={(0, 1): "x"})
    assert shared["masked"].tolist() == [1, None] and shared["objects"].tolist() == [{}, 1]
    assert type(shared["pairs"]) is dict and shared["pairs"] == {(0, 1): "x"}


def test_a_value_that_cannot_be_stored_leaves_the_old_one(shared):
    shared["a"] = 1
    endless = {}
    endless["again"] = endless
    deep = {}
    for _ in range(70):
        deep = {"in": deep}
    for value in ({"fine": 1, "not": (index for index in [])}, endless, deep):
        with pytest.raises((TypeError, RecursionError, ValueError), match=r"pickle|recursion|deep"):
            shared["a"] = value
    assert shared.to_dict() == {"a": 1}


def test_dicts_become_subdicts_that_are_changed_in_place(shared):
    shared["outer"] = {"inner": {1: np.ones(2)}, "note": "x"}
    inner = shared["outer"]["inner"]
    inner[2] = "added"
    inner[1][0] = 5
    shared["copy"] = inner
    inner[1][1] = 6
    assert shared["copy"][1].tolist() == [5, 1]
    assert shared.setdefault("outer", {})["note"] == "x"
    taken = shared.pop("outer")
    assert (type(taken), taken["inner"][1].tolist(), taken["inner"][2]) == (dict, [5, 6], "added")
    with pytest.raises(FileNotFoundError, match="was removed"):
        inner[3] = 0
    assert len(shared.add_subdict("copy")) == 0


def test_augmented_assignment_keeps_an_array_shared(shared):
    grid = shared.add_subdict("in").add_array("grid", (2, 2), "i4", order="F")
    shared["in"]["grid"] += 3
    shared["in"] = shared["in"]
    grid[0, 1] = 4
    assert shared["in"]["grid"].tolist() == [[3, 4], [3, 3]]
    shared["in"]["grid"] = grid.T
    assert shared["in"]["grid"].tolist() == [[3, 3], [4, 3]]


def fill(subdict, directory):
    subdict["image"][:] = 7
    SharedDict.attach("d", directory=directory)[True] = os.getpid()


def test_it_reaches_another_process_as_its_name(context, start, shared, directory):
    inner = shared.add_subdict(3)
    image = inner.add_array("image", 10**6, "u1")
    assert len(pickle.dumps(inner)) < 300
    child = start(context, fill, inner, directory)
    finish(child)
    assert image.all() and shared[True] == child.pid


def test_dropping_the_object_leaves_the_contents_and_delete_removes_them(directory):
    SharedDict.create("d", directory=directory)["a"] = np.ones(2)
    with pytest.raises(FileExistsError):
        SharedDict.create("d", directory=directory)
    shared = SharedDict.attach("d", directory=directory)
    array, pickled = shared["a"], pickle.dumps(shared)
    shared.reload()
    shared.delete()
    late = pickle.loads(pickled)
    for call in (shared.reload, late.__len__, lambda: SharedDict.attach("d", directory=directory)):
        with pytest.raises(FileNotFoundError, match='no dict named "d"'):
            call()
    assert array.tolist() == [1, 1]


def test_a_temporary_dict_goes_when_its_creator_is_killed(fork, start, directory):
    def create():
        SharedDict.create("d", directory=directory, temporary=True)["a"] = {"b": np.ones(2)}
        signal.pause()

    path, creator = Path(directory, "d.dict"), start(fork, create)
    until((path / "s-a").exists)
    array = SharedDict.attach("d", directory=directory)["a"]["b"]
    creator.kill()
    until(lambda: not path.exists())
    assert array.tolist() == [1, 1]


def test_a_later_format_is_refused_by_its_number(shared, directory):
    pickled = pickle.dumps(shared)
    Path(shared.path, ".format").write_text("shmpipe-dict 2\n")
    for use in (lambda: SharedDict.attach("d", directory=directory), pickle.loads(pickled).__len__):
        with pytest.raises(ValueError, match="version 2, and this release knows version 1"):
            use()


def test_a_pickle_of_the_first_release_still_loads(shared, directory):
    shared[7] = {"a": 1}
    pickled = f"cshmpipe\nSharedDict\n)\x81(V{directory}\nVd\n]I7\natb.".encode("latin-1")
    assert pickle.loads(pickled) == {"a": 1}
    assert b"_shared_dict" not in pickle.dumps(shared)


@pytest.mark.parametrize("name", ["", "..", "../d", "a/b", "a\0"])
def test_a_name_cannot_leave_its_directory(directory, name):
    with pytest.raises(ValueError, match="the name"):
        SharedDict.create(name, directory=directory)


def test_emptying_the_directory_leaves_arrays_working_and_is_named_as_the_cause(directory):
    shared = SharedDict.create("d", directory=(inner := Path(directory, "inner")))
    array = shared.add_array("a", 2)
    shutil.rmtree(inner)
    array += 1
    for use in (lambda: shared["a"], lambda: shared.update(b=1)):
        with pytest.raises(FileNotFoundError, match="someone has removed it"):
            use()
    assert array.tolist() == [1, 1]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the value was unpickled",)


def test_values_load_only_when_read_and_never_if_another_user_could_have_written_them(shared, directory):
    shared["trap"] = Trap()
    again = SharedDict.attach("d", directory=directory)
    assert list(again) == ["trap"] and "trap" in again and len(again) == 1
    for path, loose, tight in [(f"{shared.path}/s-trap", 0o666, 0o600), (shared.path, 0o777, 0o700)]:
        os.chmod(path, loose)
        for read in (lambda: again["trap"], again.to_dict, lambda: again.pop("trap")):
            with pytest.raises(PermissionError, match="other users"):
                read()
        os.chmod(path, tight)


def test_handles_hold_no_descriptor(shared):
    before = open_descriptors()
    handles = [shared.add_subdict(index) for index in range(300)]
    assert open_descriptors() <= before and not any(handles)


def churn(shared):
    for stamp in itertools.count():
        kinds = [[stamp] * 2000, np.full(2000, stamp), dict.fromkeys(range(8), stamp)]
        shared["value"] = kinds[stamp % 3]
        shared[stamp % 5] = [stamp] * 2000
        shared.pop((stamp + 2) % 5, None)


def test_readers_see_whole_values_while_writers_are_killed(fork, start, shared):
    shared["value"] = [0] * 2000
    seen = set()

    def look():
        assert "value" in dict(shared.items())
        for value in shared.to_dict().values():
            stamps = list(value.values() if isinstance(value, dict) else value)
            assert len(set(stamps)) == 1 and len(stamps) in (8, 2000)
            seen.add((type(value), stamps[0]))
        return len(seen) > 50 and len({kind for kind, _ in seen}) == 3

    for _ in range(5):
        writers = [start(fork, churn, shared) for _ in range(2)]
        seen.clear()
        until(look)
        for writer in writers:
            writer.kill()
            finish(writer, -9)
        look()


def claim(shared):
    shared["ready"][os.getpid()] = True
    until(lambda: len(shared["ready"]) == 3)
    winners = [shared.setdefault(key, os.getpid()) for key in range(200)]
    shared.setdefault("reports", {})[os.getpid()] = winners


def test_setdefault_gives_every_process_the_same_value(fork, start, shared):
    shared.add_subdict("ready")
    for racer in [start(fork, claim, shared) for _ in range(3)]:
        finish(racer)
    assert list(shared["reports"].values()) == [[shared[key] for key in range(200)]] * 3
