"""Times shmpipe's Pipe, Queue and Lock beside multiprocessing's and faster-fifo.

    python benches/primitives.py [--rounds N] [WORK ...]

It needs the `bench` extra, and a release build. Each figure is the median of the rounds.
"""

import asyncio
import contextlib
import multiprocessing.connection
import os
import pickle
import signal
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import faster_fifo
import numpy as np
from harness import FORK, Measure, Work, main, running

import shmpipe

MESSAGE = b"12345678"
SMALL = {"id": 12345, "kind": "frame", "box": (0.5, 0.25, 4, 3)}
ARRAY_BYTES = 64 << 20
BATCH = 500

# What a step of a simulator gives: an observation, a reward, two flags and details.
STEP = (np.linspace(0, 1, 17), np.float64(0.5), False, True, {"velocity": np.ones(3, np.float32)})
CHILDREN = 8

Make = Callable[[], Any]
Exchange = tuple[Callable[[], Awaitable[object]], Callable[[], Awaitable[object]]]


@dataclass
class Transition:
    step: object


def pipe_trip(make: Make, methods: tuple[str, str], count: int, message: object = MESSAGE) -> float:
    here, there = make()

    def echo() -> None:
        send, receive = (getattr(there, method) for method in methods)
        while True:
            send(receive())

    send, receive = (getattr(here, method) for method in methods)
    with running(echo):
        for _ in range(count // 10):
            send(message)
            answer = receive()
        assert repr(answer) == repr(message)
        began = time.perf_counter()
        for _ in range(count):
            send(message)
            receive()
        return (time.perf_counter() - began) / count


def view_trip(count: int) -> float:
    return pipe_trip(shmpipe.Pipe, ("send", "recv"), count, shmpipe.zeros((100, 100))[5, 3:20])


async def over_pipe(end: shmpipe.Connection) -> Exchange:
    return partial(end.send_bytes_async, MESSAGE), end.recv_bytes_async


async def over_streams(end: socket.socket) -> Exchange:
    reader, writer = await asyncio.open_connection(sock=end)

    async def send() -> None:
        writer.write(MESSAGE)
        await writer.drain()

    return send, partial(reader.readexactly, len(MESSAGE))


def asyncio_trip(
    make: Make, over: Callable[[Any], Awaitable[Exchange]], count: int, work: float = 0
) -> float:
    """The peer works for `work` seconds before each answer."""
    here, there = make()

    async def echo() -> None:
        send, receive = await over(there)
        while True:
            await receive()
            end = time.perf_counter() + work
            while work and time.perf_counter() < end:
                pass
            await send()

    async def ask() -> float:
        send, receive = await over(here)
        for _ in range(count // 10):
            await send()
            assert await receive() == MESSAGE
        began = time.perf_counter()
        for _ in range(count):
            await send()
            await receive()
        return (time.perf_counter() - began) / count

    with running(lambda: asyncio.run(echo())):
        return asyncio.run(ask())


def serve_children(make: Make, wait: Callable[[list[Any]], list[Any]], count: int) -> float:
    """Seconds for each request, when every child asks again as soon as it has its answer."""
    ends, far_ends = zip(*(make() for _ in range(CHILDREN)), strict=True)

    def ask(end: Any) -> None:
        while True:
            end.send(SMALL)
            end.recv()

    def serve(requests: int) -> float:
        began, served, watched = time.perf_counter(), 0, list(ends)
        while served < requests:
            for end in wait(watched):
                end.send(end.recv())
                served += 1
        return (time.perf_counter() - began) / served

    with running(*(partial(ask, end) for end in far_ends)):
        for end in ends:
            end.poll(None)
        serve(count // 10)
        return serve(count)


def make_and_close(make: Make, count: int) -> float:
    began = time.perf_counter()
    for _ in range(count):
        here, there = make()
        here.close()
        there.close()
    return (time.perf_counter() - began) / count


def exchange(make: Make, item: object, answer: Callable[[Any], object], count: int) -> float:
    """Seconds from putting `item` to having the `answer` to it from another process."""
    requests, replies = make(), make()

    def serve() -> None:
        while True:
            replies.put(answer(requests.get()))

    with running(serve):
        for _ in range(1 + count // 10):
            requests.put(item)
            assert replies.get() == answer(item)
        began = time.perf_counter()
        for _ in range(count):
            requests.put(item)
            replies.get()
        return (time.perf_counter() - began) / count


def queue_trip(make: Make, count: int) -> float:
    return exchange(make, SMALL, lambda item: item, count)


def array(make: Make, shared: bool, count: int) -> float:
    """The receiver answers with the array's first and last elements."""
    values = np.arange(ARRAY_BYTES // 8)
    return exchange(
        make, shmpipe.share(values) if shared else values, lambda got: int(got[0] + got[-1]), count
    )


def throughput(make: Make, each: int, batched: bool = False) -> float:
    """Seconds for each item, with two producers and two consumers that move `each` items apiece."""
    queue, line = make(), FORK.Barrier(5)

    def produce() -> None:
        if batched:
            for _ in range(each // BATCH):
                queue.put_many([SMALL] * BATCH)
        else:
            for _ in range(each):
                queue.put(SMALL)

    def consume() -> None:
        left = each
        while batched and left:
            left -= len(queue.get_many(max_messages_to_get=min(left, BATCH)))
        for _ in range(left):
            queue.get()

    def timed(body: Callable[[], None]) -> None:
        line.wait()
        body()
        line.wait()

    with running(*(partial(timed, body) for body in (produce, produce, consume, consume))):
        while line.n_waiting < 4:
            time.sleep(0.001)
        began = time.perf_counter()
        line.wait()
        line.wait()
        return (time.perf_counter() - began) / (2 * each)


def fifo() -> Any:
    """faster-fifo at its best: with room to spare, and the plain pickler in place of its slower default."""
    return faster_fifo.Queue(16 << 20, loads=pickle.loads, dumps=pickle.dumps)


def lock_calls(make: Make, count: int) -> float:
    lock = make()
    acquire, release = lock.acquire, lock.release
    began = time.perf_counter()
    for _ in range(count):
        acquire()
        release()
    return (time.perf_counter() - began) / count


def lock_block(make: Make, count: int) -> float:
    lock = make()
    began = time.perf_counter()
    for _ in range(count):
        with lock:
            pass
    return (time.perf_counter() - began) / count


def managed(measure: Callable[[Make, int], float]) -> float:
    with FORK.Manager() as manager:
        measure(manager.Lock, 50)
        return measure(manager.Lock, 1000)


def slowest_ctrl_c() -> float:
    """The longest time from Ctrl-C to `KeyboardInterrupt`, over one wait of each kind."""
    (_peer, end), listener, lock, full = shmpipe.Pipe(), shmpipe.Listener(), shmpipe.Lock(), shmpipe.Queue(1)
    lock.acquire()
    full.put(SMALL)
    waits = [end.recv, listener.accept, lock.acquire, shmpipe.Event().wait, shmpipe.Queue().get]
    pressed = FORK.RawValue("d")

    def press() -> None:
        time.sleep(0.02)
        pressed.value = time.monotonic()
        os.kill(os.getppid(), signal.SIGINT)

    def delay(wait: Callable[[], object]) -> float:
        with running(press):
            with contextlib.suppress(KeyboardInterrupt):
                wait()
            return time.monotonic() - pressed.value

    signal.signal(signal.SIGINT, signal.default_int_handler)
    return max(map(delay, [*waits, partial(full.put, SMALL)]))


def pipe_work(methods: tuple[str, str]) -> Work:
    peer = partial(pipe_trip, FORK.Pipe, methods, 5_000)
    return Work(partial(pipe_trip, shmpipe.Pipe, methods, 100_000), {"multiprocessing.Pipe": (peer, 15)})


def object_work(message: object, target: float) -> Work:
    peer = partial(pipe_trip, FORK.Pipe, ("send", "recv"), 1_500, message)
    ours = partial(pipe_trip, shmpipe.Pipe, ("send", "recv"), 10_000, message)
    return Work(ours, {"multiprocessing.Pipe": (peer, target)})


def asyncio_work(count: int, work: float, target: float) -> Work:
    peer = partial(asyncio_trip, socket.socketpair, over_streams, min(count, 2_000), work)
    return Work(partial(asyncio_trip, shmpipe.Pipe, over_pipe, count, work), {"streams": (peer, target)})


def lock_work(measure: Callable[[Make, int], float]) -> Work:
    peers: dict[str, tuple[Measure, float]] = {
        "multiprocessing.Lock": (partial(measure, FORK.Lock, 500_000), 1),
        "Manager().Lock": (partial(managed, measure), 50),
    }
    return Work(partial(measure, shmpipe.Lock, 500_000), peers)


WORKS = {
    "pipe-bytes": pipe_work(("send_bytes", "recv_bytes")),
    "pipe-pickled": pipe_work(("send", "recv")),
    "pipe-step": object_work(STEP, 8),
    "pipe-step-in-dataclass": object_work(Transition(STEP), 1),
    "pipe-view": Work(
        partial(view_trip, 10_000),
        {"multiprocessing.Pipe": (partial(pipe_trip, FORK.Pipe, ("send", "recv"), 1_500, np.zeros(1)), 5)},
    ),
    "asyncio": asyncio_work(10_000, 0, 3),
    "asyncio-slow-peer": asyncio_work(500, 300e-6, 1),
    "wait": Work(
        partial(serve_children, shmpipe.Pipe, shmpipe.wait, 20_000),
        {"multiprocessing": (partial(serve_children, FORK.Pipe, multiprocessing.connection.wait, 5_000), 4)},
    ),
    "pipe-make-close": Work(
        partial(make_and_close, shmpipe.Pipe, 1_000),
        {"multiprocessing.Pipe": (partial(make_and_close, FORK.Pipe, 5_000), 0.33)},
    ),
    "queue-round-trip": Work(
        partial(queue_trip, shmpipe.Queue, 30_000),
        {"multiprocessing.Queue": (partial(queue_trip, FORK.Queue, 1_500), 10)},
    ),
    "queue-throughput": Work(
        partial(throughput, shmpipe.Queue, 100_000),
        {
            "faster-fifo": (partial(throughput, fifo, 20_000), 1),
            "faster-fifo, put_many and get_many": (partial(throughput, fifo, 100_000, batched=True), 1),
        },
    ),
    "ordinary-array": Work(
        partial(array, shmpipe.Queue, False, 20),
        {"multiprocessing.Queue": (partial(array, FORK.Queue, False, 2), 10)},
    ),
    # The peer gets an ordinary array: once shmpipe is imported, it too would pass a shared one by reference.
    "shared-array": Work(
        partial(array, shmpipe.Queue, True, 2_000),
        {"multiprocessing.Queue": (partial(array, FORK.Queue, False, 2), 1000)},
    ),
    "lock-calls": lock_work(lock_calls),
    "lock-with": lock_work(lock_block),
    "ctrl-c": Work(slowest_ctrl_c, {"200 ms": (lambda: 0.2, 1)}),
}

if __name__ == "__main__":
    main(__doc__, WORKS)
