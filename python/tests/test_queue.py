"""Queues. Tests that take `library` also run multiprocessing's."""

import os
import resource
import signal
import threading
import time
from queue import Empty, Full

import numpy as np
import pytest
from support import DEADLINE, MOMENT, finish, interrupted

import shmpipe


def drain(queue):
    return [queue.get_nowait() for _ in range(queue.qsize())]


def echo(requests, replies):
    for item in iter(requests.get, None):
        replies.put(item)


def test_objects_come_out_as_they_went_in(library, context, start):
    requests, replies = library.Queue(), library.Queue()
    child = start(context, echo, requests, replies)
    items = [0, "", b"x" * 3_000_000, {"a": [1.5, (None,)]}, range(3), KeyError, {frozenset("ab")}]
    for item in [*items, None]:
        requests.put(item)
    assert [replies.get(timeout=DEADLINE) for _ in items] == items
    finish(child)


def test_an_empty_queue_raises_at_once_or_after_the_timeout(library):
    queue = library.Queue()
    assert (queue.empty(), queue.full(), queue.qsize()) == (True, False, 0)
    for get in (queue.get_nowait, lambda: queue.get(0, DEADLINE * 9), lambda: queue.get(timeout=-1)):
        with pytest.raises(Empty):
            get()
    began = time.monotonic()
    with pytest.raises(Empty):
        queue.get(True, 0.15)
    assert time.monotonic() - began >= 0.14


def test_a_full_queue_raises_at_once_or_after_the_timeout(library):
    queue = library.Queue(maxsize=2)
    queue.put_nowait(1)
    queue.put(2, block=False)
    assert (queue.full(), queue.qsize()) == (True, 2)
    for put in (
        queue.put_nowait,
        lambda item: queue.put(item, False),
        lambda item: queue.put(item, timeout=MOMENT),
    ):
        with pytest.raises(Full):
            put(3)
    assert queue.get(timeout=DEADLINE) == 1
    queue.put(4)
    assert [queue.get(timeout=DEADLINE) for _ in range(2)] == [2, 4]


@pytest.mark.parametrize("maxsize", [0, -1])
def test_with_no_maxsize_put_waits_for_nobody(library, maxsize):
    queue, item = library.Queue(maxsize), b"x" * 10_000
    for _ in range(1000):
        queue.put_nowait(item)
    assert all(queue.get(timeout=DEADLINE) == item for _ in range(1000))


@pytest.mark.parametrize("maxsize", [0, 3])
def test_many_producers_and_consumers_move_each_item_once(library, maxsize, fork, start):
    def produce(first):
        for number in range(first, first + 1000):
            queue.put(number)

    queue, seen = library.Queue(maxsize), library.Queue()
    for first in (0, 1000, 2000):
        start(fork, produce, first)
        start(fork, echo, queue, seen)
    assert sorted(seen.get(timeout=DEADLINE) for _ in range(3000)) == list(range(3000))


def test_a_closed_queue_refuses_put_and_get(library):
    queue = library.Queue()
    with pytest.raises(AssertionError):
        queue.join_thread()
    queue.cancel_join_thread()
    queue.close()
    queue.close()
    queue.join_thread()
    for call in (queue.get, lambda: queue.put(1)):
        with pytest.raises(ValueError, match="is closed"):
            call()


def work(queue, done):
    while True:
        done[queue.get()] = 1
        queue.task_done()


def test_join_waits_until_every_task_is_done(library, fork, start):
    queue, done = library.JoinableQueue(), fork.RawArray("b", 200)
    queue.join()
    for _ in range(2):
        start(fork, work, queue, done)
    for index in range(200):
        queue.put(index)
    queue.close()
    queue.join()
    assert all(done)
    with pytest.raises(ValueError, match="too many times"):
        queue.task_done()


def test_every_wait_lets_other_threads_run_and_answers_ctrl_c(library):
    queue = library.JoinableQueue(1)
    with interrupted(MOMENT):
        queue.get()
    queue.put("first")
    with interrupted(MOMENT):
        queue.put("second")
    with interrupted(MOMENT):
        queue.join()
    assert (queue.get(timeout=DEADLINE), queue.qsize()) == ("first", 0)


# What follows is beyond multiprocessing.


def test_an_item_is_pickled_in_put():
    queue, item = shmpipe.Queue(), [1]
    with pytest.raises(TypeError, match="pickle"):
        queue.put(threading.Lock())
    queue.put(item)
    item.append(2)
    assert drain(queue) == [[1]]


def put_and_die(queue):
    queue.put(b"x" * 5_000_000)
    queue.put(np.arange(1_000_000))
    queue.put(shmpipe.share(np.arange(10)))
    queue.put(shmpipe.Counter(5))
    os.kill(os.getpid(), signal.SIGKILL)


def test_items_outlive_a_killed_producer(context, start):
    queue = shmpipe.Queue()
    finish(start(context, put_and_die, queue), -signal.SIGKILL)
    large, ordinary, shared, counter = drain(queue)
    assert large == b"x" * 5_000_000 and counter.value == 5
    assert np.array_equal(ordinary, np.arange(1_000_000)) and np.array_equal(shared, np.arange(10))


def fill(queue):
    queue.get()["view"][:] = 7


def test_a_view_of_a_shared_array_travels_by_reference(context, start):
    queue = shmpipe.Queue()
    child = start(context, fill, queue)
    array = shmpipe.zeros(6, int)
    queue.put({"view": array[1::2]})
    finish(child)
    assert array.tolist() == [0, 7] * 3


def test_thousands_of_arrays_wait_in_a_queue_under_a_small_descriptor_limit(fork, start):
    def queue_thousands():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        queue = shmpipe.Queue()
        for number in range(4000):
            queue.put(shmpipe.share(np.full(100, number)))
        assert [array[0] for array in drain(queue)] == list(range(4000))

    finish(start(fork, queue_thousands))


def test_too_many_waiting_items_with_descriptors_are_an_error_that_names_the_limit(fork, start):
    def overfill():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        queue, counter = shmpipe.Queue(), shmpipe.Counter()
        with pytest.raises(OSError, match="ulimit -n"):
            for _ in range(256):
                queue.put(counter)
        accepted = queue.qsize()
        for received in drain(queue):
            received.increment()
        queue.put(counter)
        assert queue.get().value == accepted > 0

    finish(start(fork, overfill))


def test_get_nowait_raises_only_when_the_queue_is_empty(fork, start):
    def take_share():
        for _ in range(3000):
            queue.get_nowait()

    queue = shmpipe.Queue()
    for number in range(9000):
        queue.put(b"x" * 100_000 if number % 100 == 0 else number)
    for child in [start(fork, take_share) for _ in range(3)]:
        finish(child)
    assert queue.empty()


def test_threads_share_a_queue():
    requests, replies = shmpipe.Queue(2), shmpipe.Queue()
    threads = [threading.Thread(target=echo, args=(requests, replies), daemon=True) for _ in range(3)]
    for thread in threads:
        thread.start()
    for item in [*range(2000), None, None, None]:
        requests.put(item)
    for thread in threads:
        thread.join(DEADLINE)
    assert sorted(drain(replies)) == list(range(2000))


class Unloadable:
    def __reduce__(self):
        return int, ("not a number",)


def test_an_item_that_cannot_be_unpickled_raises_once():
    queue = shmpipe.Queue()
    queue.put(Unloadable())
    queue.put("next")
    with pytest.raises(ValueError, match="not a number"):
        queue.get()
    assert queue.get() == "next"


def test_the_others_go_on_and_see_whole_items_while_producers_are_killed(fork, start):
    def produce(fill):
        while True:
            queue.put(bytes([fill]) * 400_000)

    queue = shmpipe.Queue(4)
    for fill in range(20):
        producer = start(fork, produce, fill)
        while (item := queue.get(timeout=DEADLINE))[0] != fill:
            assert item == item[:1] * 400_000
        producer.kill()
        finish(producer, -signal.SIGKILL)


def test_a_queue_has_a_repr_and_can_be_subscripted():
    queue = shmpipe.JoinableQueue[int](3)
    queue.put(1)
    assert repr(queue) == "<JoinableQueue(qsize=1, maxsize=3)>"
    assert queue.join(MOMENT) is False
