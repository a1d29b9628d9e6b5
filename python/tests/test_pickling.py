"""What arrives equals what pickle would give."""

import collections
import copyreg
import dataclasses
import pickle
import random
import sys
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from support import run

import shmpipe
from shmpipe import _native, _pickling

LARGE = 1 << 18
NATIVE = b"\x80\x05N0"
COMMON = [*"?bBhHiIlLefdFD"]
UNUSUAL = [
    *["q", "g", ">f4", ">i2", "M8[s]", "m8[ns]", "S3", "U2", "V4", [("a", "i2"), ("b", "f4")]],
    np.dtype("f8", metadata={"unit": "m"}),
    np.dtype(("i4", [("low", "i2"), ("high", "i2")])),
]
ATOMS = [
    *[None, True, False, 0, 255, 256, -1, 2**31, -(2**31) - 1, 2**63 - 1, -(2**63), 0.0, -0.0, 1e300],
    *[float("nan"), "", "é€😀", "x" * 255, "x" * 256, b"", b"\0" * 256, b"y" * 70_000, (), bytearray(70_000)],
]
Pair = collections.namedtuple("Pair", "first second")


@dataclasses.dataclass
class Box:
    contents: object


class Metres(np.ndarray):
    def __array_finalize__(self, source):
        self.unit = getattr(source, "unit", None)


class Half(np.float32):
    pass


class Maker:
    """Random objects. Without `unusual`, only those that are encoded natively."""

    def __init__(self, seed, unusual):
        self.random, self.unusual, self.made = random.Random(seed), unusual, []

    def seldom(self):
        return self.unusual and self.random.random() < 0.2

    def array(self):
        pick = self.random.choice
        dtype = np.dtype(pick(UNUSUAL if self.seldom() else COMMON))
        shape = [pick([0, 1, 2, 3, 3, 5]) for _ in range(pick([0, 1, 1, 2, 2, 3, 9 if self.seldom() else 4]))]
        data = bytearray(self.random.randbytes(int(np.prod(shape)) * dtype.itemsize))
        if dtype.kind in "bU":
            data = bytearray(byte & 1 if index % 4 == 0 else 0 for index, byte in enumerate(data))
        array = np.ndarray(shape, dtype, data).copy(pick("CF"))
        if self.random.random() < 0.2:
            array = pickle.loads(pickle.dumps(array, 5))
        if array.ndim and (array.ndim < 3 or self.seldom()):
            array = pick([array, array.T, array[::2], array[..., ::-1], array[1:], array.swapaxes(0, -1)])
        if array.ndim < 2 and self.random.random() < 0.1:
            array = np.broadcast_to(array, (2, *array.shape))
        if self.random.random() < 0.2:
            array.flags.writeable = False
        return array.view(pick([Metres, np.recarray])) if self.seldom() else array

    def scalar(self):
        array = self.array()
        return np.asarray(array).reshape(-1)[0] if array.size else Half(1) if self.seldom() else np.int8(-1)

    def anything(self, depth=0):
        pick, kind = self.random.choice, self.random.randrange(9 if depth < 3 else 5)
        if kind == 0 and self.made:
            return pick(self.made)
        if kind < 2:
            return pick([2**64, "\ud800", 1j, {1}] if self.seldom() else ATOMS)
        if kind < 5:
            made = self.array() if kind < 4 else self.scalar()
        elif kind < 7:
            # Known before it is filled, so that it can contain itself.
            self.made.append(made := [] if kind == 5 else {})
            for index in range(self.random.randrange(4)):
                item = self.anything(depth + 1)
                made.append(item) if kind == 5 else made.update({pick([index, f"k{index}", (index,)]): item})
            return made
        else:
            made = tuple(self.anything(depth + 1) for _ in range(self.random.randrange(1, 4)))
            made = pick([Box(made), Pair(made, 1)]) if self.seldom() else made
        self.made.append(made)
        return made


class Reference(pickle.Pickler):
    """pickle, with one rule of multiprocessing's protocol: a read-only array arrives writable."""

    def reducer_override(self, obj):
        if isinstance(obj, np.ndarray) and not obj.flags.writeable:
            return obj.__reduce_ex__(4)
        return NotImplemented

    @classmethod
    def copy(cls, obj):
        parts = []
        cls(type("File", (), {"write": parts.append})(), 5).dump(obj)
        return pickle.loads(b"".join(parts))


def describe(obj, seen):
    """All that can be told about `obj`, with a number in place of an object that occurred before."""
    kind = type(obj)
    if kind in (list, dict, tuple, bytearray, Box, Pair) or isinstance(obj, np.ndarray):
        if id(obj) in seen:
            return seen[id(obj)]
        seen[id(obj)] = len(seen)
    if isinstance(obj, np.ndarray | np.generic):
        flags, dtype = obj.flags, obj.dtype
        elements = repr(obj) if dtype.char == "g" else obj.tobytes()  # which would include padding
        layout = obj.shape, flags.c_contiguous, flags.f_contiguous, flags.writeable
        return kind, dtype.str, dtype.char, dtype.names, dtype.metadata, layout, elements
    if kind in (list, tuple, Pair):
        return kind, [describe(item, seen) for item in obj]
    if kind in (dict, Box):
        items = (obj if kind is dict else vars(obj)).items()
        return kind, [(key, describe(item, seen)) for key, item in items]
    return kind, obj if kind in (bytes, bytearray) else repr(obj)


@pytest.mark.parametrize("unusual", [False, True])
def test_random_objects_arrive_as_pickle_gives_them(unusual):
    (left, right), native = shmpipe.Pipe(), 0
    for seed in range(1500):
        obj = Maker(seed, unusual).anything()
        expected = describe(Reference.copy(obj), {})
        left.send(obj)
        assert describe(right.recv(), {}) == expected, seed
        left.send(obj)
        data = right.recv_bytes()
        assert describe(pickle.loads(data), {}) == expected, seed
        native += data.startswith(NATIVE)
    assert 500 < native < 1300 if unusual else native > 1450


def test_long_deep_and_circular_containers_arrive_whole():
    strings, deep, circular = [str(number) * 2 for number in range(3000)], [], ([],)
    for _ in range(200):
        deep = [deep]
    circular[0].append(circular)
    assert _pickling.loads(*_pickling.dumps(deep)) == deep
    got = _pickling.loads(*_pickling.dumps(circular))
    assert got[0][0] is got
    listed, keyed = _pickling.loads(*_pickling.dumps((strings, dict.fromkeys(strings, 1))))
    assert listed == strings and all(first is second for first, second in zip(listed, keyed, strict=True))


def test_a_damaged_message_raises_or_loads_as_it_does_in_pickle():
    shared = shmpipe.zeros((3, 4))
    data, attachments = _pickling.dumps([shared[1:, ::-2], np.ones((2, 2)), np.float32(1), {"a": (1, b"b")}])
    for length in range(len(data)):
        with pytest.raises((pickle.UnpicklingError, EOFError)):
            _pickling.loads(data[:length], attachments)
    with pytest.raises((TypeError, ValueError)):
        _pickling.loads(data, [_native.Buffer(shared.nbytes - 1, True)])


@pytest.mark.parametrize("wrap", [lambda item: item, Box])
def test_by_value_a_large_array_arrives_private_and_a_shared_one_shared(wrap):
    base, shared, queue = np.arange(LARGE).reshape(-1, 8), shmpipe.zeros(2), shmpipe.Queue()
    masked = np.ma.masked_equal(base, 3)
    for array in (base, base.T, base[::2, 1:], base.astype(">i8"), base.view(Metres), masked):
        packed = _native.Packed(wrap((array, array, shared)), by_value=True)
        queue.put(packed)
        got = queue.get()
        first, again, still_shared = getattr(got, "contents", got)
        assert first is again and not shmpipe.is_shared(first) and np.shares_memory(still_shared, shared)
        assert describe(first, {}) == describe(array.copy("A"), {})


def as_metres(values, unit):
    array = np.array(values).view(Metres)
    array.unit = unit
    return array


@pytest.mark.parametrize("table", [copyreg.dispatch_table, ForkingPickler._extra_reducers])
@pytest.mark.parametrize("kind", [Metres, np.ndarray, np.recarray, np.float64])
def test_a_registered_reducer_decides_how_an_array_or_scalar_travels(kind, table, monkeypatch):
    queue, arrays = shmpipe.Queue(), [np.ones(3), np.ones(LARGE), shmpipe.share([1.0])]
    monkeypatch.setitem(table, kind, lambda array: (as_metres, (float(np.asarray(array).sum()), "km")))
    for obj in [np.float64(1)] if kind is np.float64 else [array.view(kind) for array in arrays]:
        queue.put(obj)
        for got in (queue.get(), pickle.loads(ForkingPickler.dumps(obj))):
            assert (got.unit, float(got)) == ("km", obj.size)


@pytest.mark.parametrize("size", [3, LARGE])
def test_a_named_array_that_lost_its_name_is_copied_with_a_warning(size, tmp_path):
    array, queue = shmpipe.create("lost", size, directory=tmp_path), shmpipe.Queue()
    array[:] = 2
    shmpipe.unlink("lost", directory=tmp_path)
    for obj in (array, array[1:], np.ma.masked_array(array)):
        with pytest.warns(RuntimeWarning, match="lost.*sent as a copy"):
            queue.put(obj)
        with pytest.warns(RuntimeWarning, match="lost.*sent as a copy"):
            data = ForkingPickler.dumps(obj)
        for got in (queue.get(), pickle.loads(data)):
            assert got.sum() == 2 * obj.size and not np.shares_memory(got, array)


WITHOUT_NUMPY = """
import fractions, sys, shmpipe

left, right = shmpipe.Pipe()
left.send({"third": fractions.Fraction(1, 3)})
right.recv()
assert not shmpipe.is_shared([1])
assert not {"numpy", "asyncio"} & set(sys.modules)
left.send_bytes(bytes.fromhex(sys.argv[1]))
print(right.recv())
"""


def test_numpy_is_imported_only_when_an_array_needs_it():
    message = _pickling.dumps(np.arange(3))[0].hex()
    assert run(sys.executable, "-c", WITHOUT_NUMPY, message).stdout == "[0 1 2]\n"
