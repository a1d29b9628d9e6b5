"""One writer and many readers."""

import asyncio
import os
import pickle
import select
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import DEADLINE, MOMENT, finish, interrupted, open_descriptors, run

import shmpipe
from shmpipe import Lagged, Publisher, Subscriber

RING = 1 << 16
OBJECTS = [None, 1, "text", {"step": [1.5, b""]}, Path("a/b"), bytes(range(256)) * 1000]


@pytest.fixture
def publisher():
    with Publisher(capacity=RING) as publisher:
        yield publisher


@pytest.fixture
def threads():
    with ThreadPoolExecutor() as threads:
        yield threads


def fill(publisher):
    for sent in range(RING):
        try:
            publisher.send_bytes(bytes(1000), timeout=0)
        except TimeoutError:
            return sent
    pytest.fail("nothing holds the publisher back")


def read_all(address):
    with Subscriber(address) as subscriber:
        assert [subscriber.recv() for _ in OBJECTS] == OBJECTS
        assert [subscriber.recv() for _ in range(5000)] == list(range(5000))
        assert subscriber.recv_bytes() == b"bc"
        for _ in range(2):
            assert subscriber.poll(None)
            with pytest.raises(EOFError):
                subscriber.recv()


def test_every_subscriber_gets_everything_and_then_the_end(context, start, publisher):
    readers = [start(context, read_all, publisher.address) for _ in range(2)]
    assert publisher.wait_for_subscribers(2, timeout=DEADLINE) == 2 == publisher.wait_for_subscribers(1)
    assert {each.pid for each in publisher.subscribers()} == {reader.pid for reader in readers}
    for obj in [*OBJECTS, *range(5000)]:
        publisher.send(obj)
    publisher.send_bytes(bytearray(b"abcd"), 1, 2)
    publisher.close()
    for reader in readers:
        finish(reader)


def test_a_subscriber_gets_what_follows_its_start(publisher):
    publisher.send("before")
    with Subscriber(publisher.address) as subscriber:
        assert not subscriber.poll() and not subscriber.lossy
        with pytest.raises(TimeoutError):
            subscriber.recv(timeout=MOMENT)
        publisher.send("after")
        assert subscriber.poll() and subscriber.recv() == "after"
    assert subscriber.closed and publisher.subscribers() == []
    with pytest.raises(OSError):
        subscriber.recv()
    with pytest.raises(TimeoutError):
        publisher.wait_for_subscribers(1, MOMENT)


class Wrapped:
    def __init__(self, array):
        self.array = array


@pytest.mark.parametrize("wrap", [lambda array: [array], Wrapped])
def test_shared_arrays_go_by_reference_and_ordinary_ones_are_each_subscribers_own(wrap):
    def unwrap(received):
        return received.array if isinstance(received, Wrapped) else received[0]

    large = np.arange(1 << 16, dtype=np.float64)
    with Publisher() as publisher:
        first, second = Subscriber(publisher.address), Subscriber(publisher.address, lossy=True)
        publisher.send(wrap(shared := shmpipe.zeros(4)))
        unwrap(first.recv())[0], unwrap(second.recv())[1] = 1, 2
        assert shared.tolist() == [1, 2, 0, 0]
        for array in [
            large[:5],
            large,
            large.reshape(16, 64, 64).T[::-1],
            np.ma.masked_less(large, 9),
            np.tile(large, 3),
        ]:
            publisher.send(wrap(array))
            own = unwrap(first.recv())
            own[...] = -1
            other = unwrap(second.recv())
            assert type(other) is type(array) and other.tolist() == array.tolist()
            assert not shmpipe.is_shared(own)


def test_a_lossy_subscriber_is_told_exactly_how_many_it_missed(publisher):
    subscriber = Subscriber(publisher.address, lossy=True)
    for number in range(20_000):
        publisher.send(number)
    (info,) = publisher.subscribers()
    assert (info.lossy, info.lag, info.gid) == (True, 20_000, os.getegid()) and subscriber.poll()
    with pytest.raises(Lagged, match="missed") as gap:
        subscriber.recv()
    missed = pickle.loads(pickle.dumps(gap.value)).missed
    assert [subscriber.recv() for _ in range(missed, 20_000)] == list(range(missed, 20_000))
    assert missed > 0 and not subscriber.poll()


def test_another_thread_sees_the_lag_and_disconnects_the_slowest(publisher, threads):
    deaf = Subscriber(publisher.address)
    sent = fill(publisher)
    sending = threads.submit(publisher.send_bytes, bytes(4 * RING))
    time.sleep(MOMENT)
    with pytest.raises(TimeoutError):
        publisher.send(bytes(RING), timeout=MOMENT)
    (slowest,) = publisher.subscribers()
    assert (slowest.lag, slowest.uid, sending.done()) == (sent, os.geteuid(), False)
    assert publisher.disconnect(slowest.id) and not publisher.disconnect(slowest.id)
    sending.result(DEADLINE)
    assert deaf.poll()
    with pytest.raises(ConnectionAbortedError):
        deaf.recv()


def subscribe_and_rest(address):
    with Subscriber(address):
        time.sleep(DEADLINE)


def test_a_stopped_subscriber_is_waited_for_and_a_killed_one_is_not(fork, start, publisher):
    child = start(fork, subscribe_and_rest, publisher.address)
    publisher.wait_for_subscribers(1, DEADLINE)
    os.kill(child.pid, signal.SIGSTOP)
    with pytest.raises(TimeoutError):
        publisher.send_bytes(bytes(2 * RING), timeout=0.2)
    threading.Timer(MOMENT, child.kill).start()
    publisher.send_bytes(bytes(2 * RING))


def publish_and_die(address, is_bound):
    publisher = Publisher(address)
    is_bound.set()
    publisher.wait_for_subscribers(1)
    publisher.send("last")
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_publishers_death_follows_its_last_message(fork, start, tmp_path):
    start(fork, publish_and_die, tmp_path / "socket", is_bound := fork.Event())
    assert is_bound.wait(DEADLINE)
    subscriber = Subscriber(tmp_path / "socket")
    assert subscriber.recv() == "last"
    with pytest.raises(EOFError, match="died"):
        subscriber.recv()


def test_the_descriptor_is_readable_only_while_a_message_or_the_end_waits(publisher):
    subscriber = Subscriber(publisher.address)
    for _ in range(3):
        assert select.select([subscriber], [], [], 0)[0] == []
        publisher.send(1)
        publisher.send(shmpipe.zeros(1))
        for _ in range(2):
            assert shmpipe.wait([subscriber], DEADLINE) == [subscriber]
            subscriber.recv()
    publisher.close()
    assert select.select([subscriber], [], [], DEADLINE)[0] == [subscriber]
    with pytest.raises(EOFError):
        subscriber.recv()


def test_ctrl_c_ends_each_wait_and_loses_nothing(publisher):
    subscriber = Subscriber(publisher.address)
    # After the first tenth of a second, no timer wakes a wait.
    for after in [0.02, 0.15]:
        for wait in [
            subscriber.recv,
            lambda: publisher.wait_for_subscribers(2),
            lambda: publisher.send(bytes(2 * RING)),
        ]:
            with interrupted(after):
                wait()
        assert not subscriber.poll()
    publisher.send("whole")
    assert subscriber.recv() == "whole"


def test_a_close_ends_the_waits_of_other_threads(publisher, threads):
    waiting = Subscriber(publisher.address)
    receiving = threads.submit(waiting.recv)
    time.sleep(MOMENT)
    assert not waiting.poll(MOMENT)
    waiting.close()
    _deaf = Subscriber(publisher.address)
    calls = [
        threads.submit(publisher.send, bytes(2 * RING)),
        threads.submit(publisher.wait_for_subscribers, 9),
    ]
    time.sleep(MOMENT)
    publisher.close()
    for call in [receiving, *calls]:
        assert str(call.exception(DEADLINE)) == "handle is closed"


def test_threads_take_turns_with_large_messages(publisher, threads):
    subscriber = Subscriber(publisher.address)
    messages = [bytes([mark]) * 3 * RING for mark in range(12)]
    sends = [threads.submit(publisher.send_bytes, message) for message in messages]
    assert sorted(subscriber.recv_bytes() for _ in messages) == messages
    assert [send.result(DEADLINE) for send in sends] == [None] * len(messages)


def test_tasks_publish_and_subscribe(publisher):
    async def read():
        with await Subscriber.connect_async(publisher.address) as subscriber:
            received = [await subscriber.recv_async() for _ in range(len(OBJECTS) + 300)]
            assert await subscriber.recv_bytes_async() == b"bc"
            with pytest.raises(EOFError):
                await subscriber.recv_async()
            return received

    async def main():
        with pytest.raises(TimeoutError):
            await publisher.wait_for_subscribers_async(1, MOMENT)
        readers = asyncio.gather(read(), read())
        await publisher.wait_for_subscribers_async(2)
        for obj in OBJECTS:
            await publisher.send_async(obj)
        await asyncio.gather(*[publisher.send_async(bytes(size)) for size in range(0, 3 * RING, 656)])
        await publisher.send_bytes_async(b"abc", 1)
        publisher.close()
        return await readers

    first, second = asyncio.run(asyncio.wait_for(main(), DEADLINE))
    assert first == second and first[: len(OBJECTS)] == OBJECTS
    assert sorted(map(len, first[len(OBJECTS) :])) == list(range(0, 3 * RING, 656))


def test_a_cancelled_task_loses_nothing_and_delivers_no_part(publisher):
    async def main():
        subscriber = Subscriber(publisher.address)
        for call in [publisher.send_async(bytes(2 * RING)), subscriber.recv_async()]:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(call, MOMENT)
        await publisher.send_async("whole")
        assert await subscriber.recv_async() == "whole"
        receiving = asyncio.ensure_future(subscriber.recv_async())
        await asyncio.sleep(MOMENT)
        subscriber.close()
        with pytest.raises(OSError, match="closed"):
            await receiving
        lossy = Subscriber(publisher.address, lossy=True)
        for _ in range(200):
            await publisher.send_bytes_async(bytes(1000))
        with pytest.raises(Lagged):
            await lossy.recv_bytes_async()

    asyncio.run(asyncio.wait_for(main(), DEADLINE))


def misuse(publisher, subscriber):
    for call in [lambda: publisher.send(1), subscriber.recv, subscriber.fileno]:
        with pytest.raises(RuntimeError):
            call()
    subscriber.close()
    publisher.close()


def test_a_forked_child_can_neither_use_nor_close_its_parents_ends(fork, start, publisher, threads):
    subscriber = Subscriber(publisher.address)
    receiving = threads.submit(subscriber.recv)
    time.sleep(MOMENT)
    finish(start(fork, misuse, publisher, subscriber))
    publisher.send("still there")
    assert receiving.result(DEADLINE) == "still there"


def subscribe_as_nobody(strict, welcoming):
    os.setuid(65534)
    with pytest.raises(ConnectionRefusedError, match="user 65534"):
        Subscriber(strict)
    assert Subscriber(welcoming).recv() == "welcome"


@pytest.mark.skipif(os.geteuid() != 0, reason="it takes root to become another user")
def test_another_user_is_refused_unless_allowed(fork, start, publisher):
    with Publisher(allow_users=[65534]) as welcoming:
        child = start(fork, subscribe_as_nobody, publisher.address, welcoming.address)
        welcoming.wait_for_subscribers(1, DEADLINE)
        welcoming.send("welcome")
        finish(child)


def test_bad_input_gets_a_clear_error(publisher):
    with shmpipe.Listener() as listener, pytest.raises(TimeoutError):
        Subscriber(listener.address, timeout=MOMENT)
    with pytest.raises(FileNotFoundError):
        Subscriber(listener.address)
    with pytest.raises(OSError):
        Publisher(publisher.address)
    for capacity in [-1, 0, 5000, 1 << 40]:
        with pytest.raises(ValueError):
            Publisher(capacity=capacity)
    for count in [-1, 257]:
        with pytest.raises(ValueError):
            publisher.wait_for_subscribers(count)
    with pytest.raises(ValueError):
        publisher.send(1, timeout=float("nan"))
    with pytest.raises(TypeError):
        publisher.send_bytes("text")
    for end in [publisher, Subscriber(publisher.address)]:
        with pytest.raises(TypeError, match="send the address"):
            pickle.dumps(end)


def test_the_subscriber_past_the_limit_is_refused_and_closing_gives_all_back():
    before = open_descriptors()
    with Publisher() as publisher:
        subscribers = [Subscriber(publisher.address) for _ in range(256)]
        with pytest.raises(ConnectionRefusedError, match="at most 256"):
            Subscriber(publisher.address)
        for subscriber in subscribers:
            subscriber.close()
    assert open_descriptors() <= before


AT_EXIT = """
import threading, time, shmpipe

def forever(call):
    while True:
        call()

publisher = shmpipe.Publisher()
subscriber = shmpipe.Subscriber(publisher.address)
send, wait = lambda: publisher.send([len, bytes(100_000)]), lambda: publisher.wait_for_subscribers(9)
for call in [subscriber.recv, send, wait]:
    threading.Thread(target=forever, args=(call,), daemon=True).start()
time.sleep(0.05)
"""


def test_the_interpreter_exits_cleanly_while_daemon_threads_are_in_calls():
    assert run(sys.executable, "-c", AT_EXIT).stderr == ""
