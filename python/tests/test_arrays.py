"""Shared arrays, and how they travel."""

import asyncio
import copy
import multiprocessing
import pickle
import resource
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from support import DEADLINE, finish

import shmpipe

LARGE = 1 << 18
RECORD = np.dtype([("time", "M8[s]"), ("xy", ">f4", 2), ("name", "U3")])
VIEWS = {
    "whole": lambda array: array,
    "slice": lambda array: array[1:, 2::2],
    "reversed": lambda array: array[::-1, ::-1],
    "transposed": lambda array: array.T,
    "other dtype": lambda array: array.view(np.uint8)[1, 8:],
    "no dimensions": lambda array: array[2, 3, ...],
    "diagonal": lambda array: array.diagonal(),
    "broadcast": lambda array: np.broadcast_to(array[1], (3, 6)),
    "windows": lambda array: np.lib.stride_tricks.sliding_window_view(array, 2, axis=1),
    "memoryview": lambda array: np.asarray(memoryview(array[1])),
    "dlpack": lambda array: np.from_dlpack(array[1:]),
    "records": lambda array: array.view([("a", "i8"), ("b", "i8")]).view(np.recarray),
    "masked": lambda array: np.ma.masked_array(array, array % 2 == 0, fill_value=7),
}


class Labelled(np.ndarray):
    def __reduce__(self):
        return labelled, (self.tolist(), self.label)


def labelled(elements, label):
    array = shmpipe.share(elements).view(Labelled)
    array.label = label
    return array


def through_a_pipe(item):
    left, right = shmpipe.Pipe()
    left.send(item)
    return right.recv()


def through_a_connection(item):
    with shmpipe.Listener() as listener, shmpipe.Client(listener.address) as client:
        listener.accept().send(item)
        return client.recv()


def through_a_queue(item):
    queue = shmpipe.Queue()
    queue.put(item)
    return queue.get()


def through_the_standard_pickler(item):
    return pickle.loads(ForkingPickler.dumps(item))


OUR_WAYS = [through_a_pipe, through_a_connection, through_a_queue]


@pytest.fixture(params=["file_descriptor", "file_system"])
def strategy(request):
    shmpipe.set_sharing_strategy(request.param)
    yield request.param
    shmpipe.set_sharing_strategy("file_descriptor")


def increment(array):
    array += 1
    return array


def increment_and_answer(argument, inbox, outbox):
    increment(argument)
    increment(inbox.get(timeout=DEADLINE))
    outbox.put(shmpipe.share([7, 8]))


def file_of(array):
    with open("/proc/self/maps") as maps:
        for line in maps:
            start, end = (int(address, 16) for address in line.split()[0].split("-"))
            if start <= array.ctypes.data < end:
                return line.split()[5]


@pytest.mark.parametrize("dtype", [bool, "u1", ">i4", complex, "M8[ns]", "S", "U5", "(2,)f4", RECORD])
@pytest.mark.parametrize(
    ("shape", "order"), [((), "C"), (0, "C"), (5, "C"), ((3, 0), "C"), (np.array([2, 3]), "F")]
)
def test_zeros_and_empty_match_numpy(shape, dtype, order):
    expected = np.zeros(shape, dtype, order)
    for array in (shmpipe.empty(shape, dtype, order), zeros := shmpipe.zeros(shape, dtype, order)):
        assert type(array) is np.ndarray and shmpipe.is_shared(array) and array.flags.writeable
        assert (array.shape, array.dtype, np.isfortran(array)) == (
            expected.shape,
            expected.dtype,
            np.isfortran(expected),
        )
    assert zeros.tobytes() == through_a_pipe(zeros).tobytes() == expected.tobytes()


def test_zeros_clears_memory_that_is_used_again():
    for _ in range(3):
        array = shmpipe.zeros(LARGE, np.uint8)
        assert not array.any()
        array[:] = 255
        del array


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ((3, object), TypeError),
        ((3, [("a", "O")]), TypeError),
        ((1.5,), TypeError),
        (((-2, -2),), ValueError),
        ((3, float, "X"), ValueError),
        ((1 << 50,), MemoryError),
        (((1 << 62, 1 << 62),), MemoryError),
    ],
)
def test_an_array_that_cannot_be_made_is_refused(arguments, error):
    with pytest.raises(error):
        shmpipe.zeros(*arguments)


def test_share_copies_once_and_keeps_the_layout():
    source = np.asfortranarray(np.arange(6).reshape(2, 3))
    shared = shmpipe.share(source)
    assert np.isfortran(shared) and (shared == source).all() and not np.shares_memory(shared, source)
    assert shmpipe.share(shared) is shared
    assert shmpipe.share([1, 2]).tolist() == [1, 2]
    assert shmpipe.share(np.ma.masked_equal([1, 2], 2)).tolist() == [1, None]


def test_copies_and_other_objects_are_not_shared():
    shared = shmpipe.zeros(4)
    others = [
        shared.copy(),
        shared + 1,
        shared[[0]],
        copy.deepcopy(shared),
        pickle.loads(pickle.dumps(shared)),
    ]
    assert not any(map(shmpipe.is_shared, [*others, np.zeros(4)[1:], [1], None]))


@pytest.mark.parametrize("way", [*OUR_WAYS, through_the_standard_pickler])
def test_any_view_travels_by_reference(way):
    array = shmpipe.share(np.arange(24).reshape(4, 6))
    sent = {name: view(array) for name, view in VIEWS.items()}
    received = way([sent])[0]
    array += 100
    for name, view in sent.items():
        assert shmpipe.is_shared(view) and shmpipe.is_shared(received[name]), name
        assert type(received[name]) is type(view) and received[name].tolist() == view.tolist(), name
        assert received[name].flags.writeable == view.flags.writeable, name
    assert received["masked"].fill_value == 7


def test_a_view_through_dlpack_keeps_the_memory_alive():
    exported = np.from_dlpack(through_a_queue(shmpipe.share(np.full(100, 5))))
    others = [shmpipe.share(np.full(100, 9)) for _ in range(10)]
    assert exported.sum() == 500 and not any(np.shares_memory(exported, other) for other in others)


def test_a_subclass_with_its_own_pickling_keeps_it():
    received = through_a_pipe(labelled([1, 2], "metres"))
    assert (received.tolist(), received.label) == ([1, 2], "metres")


@pytest.mark.parametrize("way", OUR_WAYS)
def test_a_large_ordinary_array_is_copied_into_shared_memory_once(way):
    base = np.arange(LARGE * 2).reshape(-1, 8)
    for array in (base, base.T, base[::2, 1:], base.astype("M8[s]"), base.view(np.recarray)):
        first, again = way([array, array])
        assert first is again and shmpipe.is_shared(first) and not np.shares_memory(first, array)
        assert type(first) is type(array) and np.array_equal(first, array)
        assert np.shares_memory(way(first), first)


def test_small_and_object_arrays_arrive_as_ordinary_writable_copies():
    for array in (np.arange(3), np.frombuffer(b"abc", np.uint8), np.full(LARGE // 8, None)):
        received = through_a_pipe(array)
        assert not shmpipe.is_shared(received) and received.flags.writeable
        assert np.array_equal(received, array)


@pytest.mark.parametrize("size", [3, LARGE, 5 << 20])
def test_a_pickle_buffer_of_any_size_arrives_as_pickle_gives_it(size):
    data = bytes(size)
    received = through_a_queue([pickle.PickleBuffer(data), pickle.PickleBuffer(bytearray(data))])
    assert [type(item) for item in received] == [bytes, bytearray] and received == [data, data]


def test_an_array_crosses_the_standard_process_and_queue(context, start):
    argument, item = shmpipe.zeros(3), shmpipe.zeros((2, 2))
    inbox, outbox = context.Queue(), context.Queue()
    child = start(context, increment_and_answer, argument[1:], inbox, outbox)
    inbox.put(item)
    answer = outbox.get(timeout=DEADLINE)
    finish(child)
    assert (argument.tolist(), item.sum(), answer.tolist()) == ([0, 1, 1], 4, [7, 8])
    assert shmpipe.is_shared(answer)


def test_an_array_crosses_the_standard_pool_both_ways(context):
    array = shmpipe.zeros((4, 2))
    with context.Pool(1) as pool:
        rows = pool.map_async(increment, list(array)).get(DEADLINE)
    assert array.sum() == 8 and all(np.shares_memory(row, array) for row in rows)


def test_a_standard_pickle_says_why_it_cannot_be_loaded(fork, start):
    pickled = ForkingPickler.dumps(shmpipe.zeros(1))
    pickle.loads(pickled)
    with pytest.raises(ValueError, match="only once"):
        pickle.loads(pickled)
    here, there = multiprocessing.Pipe()
    child = start(fork, lambda: (there.send(shmpipe.zeros(1)), there.recv()))
    assert here.poll(DEADLINE)
    child.kill()
    child.join()
    with pytest.raises(ConnectionError, match="has exited"):
        here.recv()


def test_the_strategy_decides_where_arrays_live(strategy):
    assert shmpipe.get_sharing_strategy() == strategy
    assert file_of(shmpipe.zeros(1)).startswith("/dev/shm/" if strategy == "file_system" else "/memfd:")
    with pytest.raises(ValueError, match="file_descriptor"):
        shmpipe.set_sharing_strategy("fastest")


def test_an_array_outlives_its_sender_and_can_be_sent_on(strategy, fork, start):
    here, there = shmpipe.Pipe()
    finish(start(fork, lambda: there.send(shmpipe.share([1, 2]))))
    array = here.recv()
    child = start(fork, lambda: increment(there.recv()))
    here.send(array)
    finish(child)
    assert array.tolist() == [2, 3]


def test_a_forked_child_keeps_what_its_parent_drops(fork, start):
    arrays, (here, there) = [shmpipe.share(np.full(100, 5))], shmpipe.Pipe()
    start(fork, lambda: (there.recv(), there.send(int(arrays[0].sum()))))
    arrays.clear()
    arrays += [shmpipe.share(np.full(100, 9)) for _ in range(10)]
    here.send("look")
    assert here.recv() == 500


def test_thousands_of_arrays_need_few_descriptors(strategy, fork, start):
    def hold_many():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
        here, there = shmpipe.Pipe()
        sender = fork.Process(target=lambda: [there.send(shmpipe.share([number])) for number in range(4000)])
        sender.start()
        there.close()
        arrays = [here.recv() for _ in range(4000)]
        finish(sender)
        assert [int(array[0]) for array in through_a_queue(arrays)] == list(range(4000))

    finish(start(fork, hold_many))


def test_the_memory_of_dropped_arrays_is_used_again():
    addresses = {through_a_pipe(shmpipe.empty(LARGE)).ctypes.data for _ in range(50)}
    assert len(addresses) < 10


@pytest.mark.parametrize(("by_value", "most"), [(False, 64), (True, 8)])
def test_a_sender_of_large_ordinary_arrays_cannot_run_far_ahead_of_its_reader(by_value, most):
    async def fill():
        for sent in range(most + 1):
            packed = shmpipe._native.Packed(array, by_value)
            try:
                await asyncio.wait_for(left.send_async(packed), 0.05)
            except TimeoutError:
                return sent

    (left, right), array = shmpipe.Pipe(), np.ones(1 << 20)
    sent = asyncio.run(fill())
    assert most // 2 < sent <= most and all(right.recv()[-1] == 1 for _ in range(sent))
