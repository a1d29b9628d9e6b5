"""Times a lossless stream to four subscribers, beside pyzmq's XPUB over a Unix socket.

    python benches/broadcast.py [--rounds N] [WORK ...]

It needs the `bench` extra, and a release build. Each figure is the median time of one message, until every
subscriber has it.
"""

import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import zmq
from harness import FORK, Work, main, running

import shmpipe

SUBSCRIBERS = 4
Receive = Callable[[], bytes]
Send = Callable[[bytes], object]


def stream(
    subscribe: Callable[[str], Receive], publish: Callable[[str, Any], Send], size: int, count: int
) -> float:
    """Subscribers are forked first, since a ZeroMQ context does not survive a fork."""
    name, messages = f"shmpipe-bench-{uuid.uuid4().hex}", [bytes([mark]) * size for mark in range(4)]
    bound, done = FORK.Event(), FORK.Semaphore(0)

    def read() -> None:
        bound.wait()
        receive = subscribe(name)
        while True:
            for message in messages * (count // len(messages)):
                assert receive() == message
            done.release()

    with running(*[read] * SUBSCRIBERS):
        send = publish(name, bound)
        # The first stream warms up.
        for _ in range(2):
            start = time.perf_counter()
            for message in messages * (count // len(messages)):
                send(message)
            assert all(done.acquire(timeout=60) for _ in range(SUBSCRIBERS))
        return (time.perf_counter() - start) / count


def our_publisher(name: str, bound: Any) -> Send:
    publisher = shmpipe.Publisher(name)
    bound.set()
    publisher.wait_for_subscribers(SUBSCRIBERS, timeout=60)
    return publisher.send_bytes


def our_subscriber(name: str) -> Receive:
    return shmpipe.Subscriber(name).recv_bytes


def zmq_publisher(high_water: int, name: str, bound: Any) -> Send:
    socket = zmq.Context().socket(zmq.XPUB)
    socket.xpub_nodrop = socket.xpub_verbose = 1
    socket.sndhwm, socket.linger = high_water, 0
    socket.bind(f"ipc://@{name}")
    bound.set()
    for _ in range(SUBSCRIBERS):
        socket.recv()
    return socket.send


def zmq_subscriber(high_water: int, name: str) -> Receive:
    socket = zmq.Context().socket(zmq.SUB)
    socket.rcvhwm = high_water
    socket.subscribe(b"")
    socket.connect(f"ipc://@{name}")
    return socket.recv


def work(size: int, count: int, target: float, high_waters: tuple[int, ...]) -> Work:
    def theirs(high_water: int) -> Callable[[], float]:
        return partial(
            stream, partial(zmq_subscriber, high_water), partial(zmq_publisher, high_water), size, count
        )

    peers = {f"pyzmq, queues of {most}": (theirs(most), target) for most in high_waters}
    return Work(partial(stream, our_subscriber, our_publisher, size, count), peers)


if __name__ == "__main__":
    # 1000 is ZeroMQ's default.
    main(
        __doc__, {"256B": work(256, 60_000, 4, (1000, 16_000)), "64KiB": work(64 << 10, 1000, 1, (1000, 32))}
    )
