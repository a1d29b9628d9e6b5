"""Many threads on one object. With a GIL they switch very often here, and without one they run at once."""

import asyncio
import contextlib
import itertools
import os
import pickle
import random
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from jobs import identity
from support import DEADLINE, FREE_THREADED, MOMENT, finish, run

import shmpipe
import shmpipe.multiprocessing as mp

THREADS = 6
# How long a race is repeated whose single try seldom meets the moment.
RACE_SECONDS = 0.4


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(20e-6)
    yield
    sys.setswitchinterval(before)


def together(*calls):
    """Makes each call in a thread of its own, all at once, and returns the results."""
    barrier, results, errors = threading.Barrier(len(calls)), [None] * len(calls), []

    def make(index):
        try:
            barrier.wait(DEADLINE)
            results[index] = calls[index]()
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=make, args=(index,), daemon=True) for index in range(len(calls))]
    for thread in threads:
        thread.start()
    end = time.monotonic() + DEADLINE
    for thread in threads:
        thread.join(max(end - time.monotonic(), 0))
    if errors:
        raise errors[0]
    assert not any(thread.is_alive() for thread in threads), "a thread hangs"
    return results


def each(function, count=THREADS):
    """Calls of `function` with each thread's number."""
    return [lambda index=index: function(index) for index in range(count)]


def for_a_while():
    end = time.monotonic() + RACE_SECONDS
    return itertools.takewhile(lambda turn: turn == 0 or time.monotonic() < end, itertools.count())


def in_step(objects, use, count=2):
    """Has `count` threads call `use` on each object, as nearly at once as spinning gets them."""
    reached = [-1] * count

    def follow(index):
        try:
            for turn, item in enumerate(objects):
                reached[index] = turn
                while min(reached) < turn:
                    pass
                use(item, index)
        finally:
            reached[index] = len(objects)

    together(*each(follow, count))


def messages(sender, count):
    """Of every size that takes a way of its own, and each with contents that tell who sent it."""
    sizes = random.Random(sender).choices([0, 50, 5_000, 40_000, 300_000], [30, 40, 20, 8, 2], k=count)
    return ((sender, number, bytes([sender]) * size) for number, size in enumerate(sizes))


def assert_each_came_once_and_in_order(by_receiver, senders, count):
    for received, sender in itertools.product(by_receiver, range(senders)):
        numbers = [message[1] for message in received if message[0] == sender]
        assert numbers == sorted(numbers)
    sent = [message for sender in range(senders) for message in messages(sender, count)]
    is_whole = sorted(itertools.chain(*by_receiver)) == sent
    assert is_whole


def pass_messages(send, receive):
    def send_all(sender):
        for message in messages(sender, 400):
            send(message)

    results = together(*each(lambda _: [receive() for _ in range(400)], 3), *each(send_all, 3))
    assert_each_came_once_and_in_order(results[:3], 3, 400)


@pytest.mark.parametrize("make", [shmpipe.Pipe, mp.Pipe], ids=["shmpipe", "drop-in"])
def test_threads_share_both_ends_of_a_pipe(make):
    first, second = make()
    with first, second:
        pass_messages(first.send, second.recv)


def test_a_pipes_descriptor_stays_true_after_many_threads_received():
    first, second = mp.Pipe()
    with first, second:
        together(*each(lambda _: [second.poll() for _ in for_a_while()]))
        first.send(1)
        assert shmpipe.wait([second], DEADLINE) == [second]
        assert second.recv() == 1
        assert shmpipe.wait([second], 0) == []


@pytest.mark.parametrize(
    "make",
    [shmpipe.Queue, lambda: shmpipe.Queue(3), lambda: mp.Queue(3), mp.SimpleQueue],
    ids=["unbounded", "bounded", "drop-in", "simple"],
)
def test_threads_share_a_queue(make):
    queue = make()
    pass_messages(queue.put, queue.get)
    assert queue.empty()


def test_the_loops_of_many_threads_share_a_queue_and_a_pipe():
    queue, (first, second) = shmpipe.Queue(3), shmpipe.Pipe()

    async def produce(sender):
        for message in messages(sender, 150):
            await queue.put_async(message)

    async def forward():
        for _ in range(300):
            await first.send_async(await queue.get_async())

    async def consume():
        return [await second.recv_async() for _ in range(150)]

    tasks = consume(), consume(), forward(), produce(0), produce(1)
    with first, second:
        results = together(*each(lambda index: asyncio.run(tasks[index]), len(tasks)))
    assert_each_came_once_and_in_order(results[:2], 2, 150)


@pytest.mark.parametrize("kind", ["Lock", "RLock", "Condition", "Semaphore", "BoundedSemaphore"])
@pytest.mark.parametrize("package", [shmpipe, mp], ids=["shmpipe", "drop-in"])
def test_a_lock_admits_one_thread_at_a_time(package, kind):
    lock, total = getattr(package, kind)(), [0]

    def add(_):
        for turn in range(1500):
            with lock, lock if kind in ("RLock", "Condition") else contextlib.nullcontext():
                before = total[0]
                if turn % 100 == 0:
                    os.sched_yield()
                total[0] = before + 1

    together(*each(add))
    assert total == [THREADS * 1500]
    assert lock.acquire(False)
    lock.release()


def test_a_condition_loses_no_notification():
    condition, turns = shmpipe.Condition(), []

    def take_turns(index):
        for _ in range(100):
            with condition:
                assert condition.wait_for(lambda: len(turns) % THREADS == index, DEADLINE)
                turns.append(index)
                condition.notify_all()

    together(*each(take_turns))
    assert turns == list(range(THREADS)) * 100


def test_events_pass_a_turn_round_and_a_counter_loses_no_step():
    events, counter, turns = [shmpipe.Event() for _ in range(THREADS)], shmpipe.Counter(), []

    def take_turns(index):
        for _ in range(100):
            assert events[index].wait(DEADLINE)
            events[index].clear()
            turns.append(index)
            events[(index + 1) % THREADS].set()
            for _ in range(20):
                counter.increment()

    events[0].set()
    together(*each(take_turns))
    assert (turns, counter.value) == (list(range(THREADS)) * 100, THREADS * 2000)


@pytest.fixture
def pool():
    pool = shmpipe.Pool(2)
    yield pool
    pool.terminate()


def test_threads_start_a_pool_and_each_gets_its_own_results(pool):
    def use(index):
        choose, counter = random.Random(index).randrange, shmpipe.Counter()
        for turn in range(120):
            values = [(index, turn, item) for item in range(choose(1, 30))]
            match choose(5):
                case 0:
                    assert pool.submit(identity, values).result(DEADLINE) == values
                case 1:
                    futures = [pool.submit(identity, value) for value in values]
                    assert [future.result(DEADLINE) for future in futures] == values
                case 2:
                    assert list(pool.map(identity, values, timeout=DEADLINE)) == values
                case 3:
                    for place, value in enumerate(values):
                        pool.run_job(f"{index}/{place}", identity, (value,), counter=counter)
                    pool.await_counter(counter, timeout=DEADLINE)
                    assert pool.await_results(f"{index}/*", timeout=DEADLINE) == values
                case 4:
                    called = threading.Event()
                    pool.submit(identity, values).add_done_callback(lambda _, called=called: called.set())
                    assert called.wait(DEADLINE)

    together(*each(use))


def test_threads_start_maps_all_the_time(pool):
    def use(index):
        for _ in for_a_while():
            maps = [pool.map(identity, [index], timeout=DEADLINE) for _ in range(100)]
            assert [list(results) for results in maps] == [[index]] * 100

    together(*each(use, 3))


def test_many_threads_wait_for_the_same_jobs(pool):
    for _ in for_a_while():
        futures = [pool.submit(identity, number) for number in range(50)]

        def collect(index, futures=futures):
            for future in futures:
                while index % 2 and not future.done():
                    with contextlib.suppress(TimeoutError):
                        future.result(1e-6)
            return [future.result(DEADLINE) for future in futures]

        assert together(*each(collect)) == [list(range(50))] * THREADS


def test_large_arguments_that_look_alike_are_not_mixed_up(pool):
    def use(index):
        array = np.zeros(300_000, np.uint8)
        array[1] = index
        for _ in for_a_while():
            futures = [pool.submit(np.sum, array) for _ in range(8)]
            assert [future.result(DEADLINE) for future in futures] == [index] * 8

    together(*each(use))


def test_a_job_that_is_cancelled_while_its_pool_is_terminated_has_one_outcome(pool):
    futures = [pool.submit(time.sleep, DEADLINE) for _ in range(2000)]
    cancelled, _ = together(lambda: [future.cancel() for future in futures], pool.terminate)
    for future, was_cancelled in zip(futures, cancelled, strict=True):
        with pytest.raises(CancelledError if was_cancelled else BrokenExecutor):
            future.result(DEADLINE)


def test_a_shutdown_finishes_or_refuses_each_job_that_races_with_it(pool):
    def submit(_):
        futures = []
        with pytest.raises(RuntimeError, match="shutdown"):
            while True:
                futures.append(pool.submit(identity, len(futures)))
        assert [future.result(DEADLINE) for future in futures] == list(range(len(futures)))

    pool.start()
    together(*each(submit, 3), lambda: (time.sleep(MOMENT), pool.shutdown()))


def test_threads_share_the_drop_in_pool_and_one_of_its_iterators():
    with mp.get_context("fork").Pool(2) as pool:
        shared = pool.imap(identity, iter(range(3000)))

        def use(index):
            for turn in range(20):
                assert pool.apply_async(identity, (turn,)).get(DEADLINE) == turn
                assert pool.map_async(identity, range(index, 40)).get(DEADLINE) == list(range(index, 40))
            return list(shared)

        assert sorted(itertools.chain(*together(*each(use)))) == list(range(3000))


def test_threads_share_a_dict(tmp_path):
    shared = shmpipe.SharedDict.create("threads", directory=tmp_path)

    def use(index):
        winners = []
        for turn in range(40):
            shared[f"own {index}"] = shared["common"] = [index] * 100
            assert shared[f"own {index}"] == [index] * 100 and len(set(shared["common"])) == 1
            winners.append(shared.setdefault(turn, index))
        return winners

    assert together(*each(use)) == [[shared[turn] for turn in range(40)]] * THREADS
    popped = together(*each(lambda _: [turn for turn in range(40) if shared.pop(turn, None) is not None]))
    assert sorted(itertools.chain(*popped)) == list(range(40))


def test_arrays_that_threads_make_and_drop_never_overlap_and_stay_shared():
    def use(index):
        choose, kept = random.Random(index).randrange, [shmpipe.zeros(1) + index] * 4
        for _ in for_a_while():
            array = shmpipe.zeros(choose(1, 20_000), np.uint8)
            assert shmpipe.is_shared(array[-1:]) and not array.any()
            array[:] = index
            kept.append(array)
            assert (kept.pop(choose(4)) == index).all()

    together(*each(use))


def test_an_array_stays_shared_while_other_threads_drop_their_handles_on_it():
    array = shmpipe.zeros(100)

    def receive_and_drop(_):
        queue = shmpipe.Queue()
        for _ in for_a_while():
            queue.put(array)
            assert shmpipe.is_shared(queue.get())

    assert together(lambda: all(shmpipe.is_shared(array) for _ in for_a_while()), *each(receive_and_drop, 2))[
        0
    ]


def test_threads_share_a_publisher_and_a_subscriber():
    with (
        shmpipe.Publisher(capacity=1 << 16) as publisher,
        shmpipe.Subscriber(publisher.address) as shared,
        shmpipe.Subscriber(publisher.address) as alone,
    ):

        def send_all(sender):
            for message in messages(sender, 200):
                publisher.send(message, timeout=DEADLINE if sender else None)

        def receive(subscriber, count):
            return [subscriber.recv(timeout=DEADLINE) for _ in range(count)]

        results = together(
            lambda: receive(alone, 600), *each(lambda _: receive(shared, 300), 2), *each(send_all, 3)
        )
    assert_each_came_once_and_in_order(results[:1], 3, 200)
    assert_each_came_once_and_in_order(results[1:3], 3, 200)


def _pipe(package):
    first, second = package.Pipe()
    uses = [lambda: first.send(bytes(20_000)), second.recv, second.poll, lambda: int(first.fileno())]
    return [first.close, second.close], uses, (OSError, EOFError)


def _queue():
    queue = shmpipe.Queue()

    def get():
        # As in multiprocessing, a close does not end a `get` that waits.
        with contextlib.suppress(shmpipe.Empty):
            queue.get(timeout=0.001)

    return [queue.close], [lambda: queue.put([1]), get], ValueError


def _listener():
    listener = shmpipe.Listener()
    return [listener.close], [listener.accept, listener.fileno], OSError


def _broadcast():
    publisher = shmpipe.Publisher()
    subscriber = shmpipe.Subscriber(publisher.address)
    uses = [lambda: publisher.send(1), publisher.subscribers, subscriber.recv, subscriber.poll]
    return [publisher.close, subscriber.close], uses, (OSError, EOFError)


@pytest.mark.parametrize(
    "make",
    [lambda: _pipe(shmpipe), lambda: _pipe(mp), _queue, _listener, _broadcast],
    ids=["pipe", "drop-in pipe", "queue", "listener", "broadcast"],
)
def test_a_close_ends_every_use_with_the_documented_error(make):
    def until_closed(use, errors):
        with pytest.raises(errors):
            while True:
                use()

    def close_soon(close, delay):
        time.sleep(delay)
        close()

    delays = random.Random(0)
    for _ in for_a_while():
        closes, uses, errors = make()
        delay = delays.uniform(0, 0.002)
        together(
            *(lambda use=use, errors=errors: until_closed(use, errors) for use in uses),
            *(lambda close=close, delay=delay: close_soon(close, delay) for close in closes * 2),
        )


def _change_list(items, turn):
    items[:] = [[str(turn)] * 3 for _ in range(turn % 50)]


def _change_dict(items, turn):
    items.clear()
    items.update({f"key {key}": [str(turn)] * 3 for key in range(turn % 50)})


def _change_bytes(items, turn):
    items[:] = bytes([turn % 256]) * (turn % 50 * 1000)


@pytest.mark.parametrize(
    ("kind", "change"), [(list, _change_list), (dict, _change_dict), (bytearray, _change_bytes)]
)
def test_what_another_thread_changes_arrives_as_it_was_at_one_moment(kind, change):
    items, queue = kind(), shmpipe.Queue()

    def send(_):
        for _ in for_a_while():
            queue.put(items)
            received = queue.get(timeout=DEADLINE)
            values = list(received.values()) if kind is dict else received
            assert type(received) is kind and values == values[:1] * len(values)
            assert kind is bytearray or all(len(values) == int(value[2]) % 50 for value in values)

    together(lambda: [change(items, turn) for turn in for_a_while()], *each(send, 2))


def test_threads_make_the_first_call_on_a_pipe_at_once():
    for _ in for_a_while():
        pipes = [shmpipe.Pipe() for _ in range(20)]
        in_step(pipes, lambda pipe, index: pipe[0].send(index))
        for first, second in pipes:
            with first, second, pickle.loads(ForkingPickler.dumps(first)) as copy:
                copy.send(2)
                assert sorted(second.recv() for _ in range(3)) == [0, 1, 2]


def _send_at_once(pipes):
    in_step(pipes, lambda pipe, index: pipe[0].send(index))
    in_step(pipes, lambda pipe, index: pipe[0].send(index + 2))


def test_the_threads_of_a_forked_child_make_their_first_call_on_a_pipe_at_once(start, fork):
    for _ in for_a_while():
        pipes = [shmpipe.Pipe() for _ in range(20)]
        finish(start(fork, _send_at_once, pipes))
        for first, second in pipes:
            with first, second:
                assert sorted(second.recv() for _ in range(4) if second.poll(DEADLINE)) == [0, 1, 2, 3]


def _use_afresh(queue, end):
    queue.put(shmpipe.zeros(10))
    assert not end.closed


def test_a_child_that_is_forked_beside_busy_threads_finds_nothing_locked(start, fork):
    queue, (first, second), done = shmpipe.Queue(), shmpipe.Pipe(), threading.Event()

    def keep_busy(_):
        while not done.is_set():
            assert shmpipe.is_shared(shmpipe.zeros(10)) and not first.poll() and queue.qsize() >= 0

    def fork_children():
        try:
            for _ in for_a_while():
                finish(start(fork, _use_afresh, queue, first))
                assert shmpipe.is_shared(queue.get(timeout=DEADLINE))
        finally:
            done.set()

    with first, second:
        together(fork_children, *each(keep_busy, 2))


FIRST_USE = """
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

def use(index):
    barrier.wait()
    import shmpipe, shmpipe.multiprocessing
    barrier.wait()
    (first, second), queue = shmpipe.Pipe(), shmpipe.Queue()
    with shmpipe.Condition():
        first.send({"index": index, "array": shmpipe.zeros(3), "queue": queue})
    received = second.recv()
    received["queue"].put(received["array"])
    return received["index"] == index and shmpipe.is_shared(queue.get())

barrier = Barrier(8, timeout=30)
with ThreadPoolExecutor(8) as threads:
    assert all(threads.map(use, range(8)))
"""


def test_many_threads_make_the_first_use_of_the_package():
    assert run(sys.executable, "-c", FIRST_USE).stderr == ""


@pytest.mark.skipif(not FREE_THREADED, reason="this Python always has a GIL")
def test_the_gil_stays_off():
    script = (
        FIRST_USE + "import shmpipe\nassert shmpipe.Pool(1).submit(sys._is_gil_enabled).result() is False\n"
    )
    ran = run("env", "-u", "PYTHON_GIL", sys.executable, "-c", script + "print(sys._is_gil_enabled())")
    assert (ran.stdout, ran.stderr) == ("False\n", "")
    # Nor has another test's library turned it on, which would make this file prove little.
    assert not sys._is_gil_enabled()
