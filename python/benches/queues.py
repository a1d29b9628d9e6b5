"""Times shmpipe's queue and lock beside multiprocessing's and faster-fifo, in interleaved rounds.

    python benches/queues.py [--rounds N] [WORK ...]

It needs the `bench` extra, and a release build. Each figure is the median of the rounds.
"""

import argparse
import ctypes
import multiprocessing
import pickle
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import faster_fifo
import numpy as np

import shmpipe

FORK = multiprocessing.get_context("fork")
DEADLINE_SECONDS = 600
SMALL = {"id": 12345, "kind": "frame", "box": (0.5, 0.25, 4, 3)}
ARRAY_BYTES = 64 << 20
BATCH = 500
_PR_SET_PDEATHSIG = 1

Make = Callable[[], Any]


@contextmanager
def running(*bodies: Callable[[], None]) -> Iterator[None]:
    """Runs each body in a process of its own, until the block ends."""

    def run(body: Callable[[], None]) -> None:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        body()

    children = [FORK.Process(target=run, args=(body,)) for body in bodies]
    for child in children:
        child.start()
    try:
        yield
    finally:
        for child in children:
            child.kill()
            child.join()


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


def round_trip(make: Make, count: int) -> float:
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


@dataclass
class Work:
    ours: Callable[[], float]
    # For each peer: how it is timed, and how many times faster shmpipe is meant to be.
    peers: dict[str, tuple[Callable[[], float], float]]


def lock_work(measure: Callable[[Make, int], float]) -> Work:
    peers: dict[str, tuple[Callable[[], float], float]] = {
        "multiprocessing.Lock": (partial(measure, FORK.Lock, 500_000), 1),
        "Manager().Lock": (partial(managed, measure), 50),
    }
    return Work(partial(measure, shmpipe.Lock, 500_000), peers)


WORKS = {
    "round-trip": Work(
        partial(round_trip, shmpipe.Queue, 30_000),
        {"multiprocessing.Queue": (partial(round_trip, FORK.Queue, 1_500), 10)},
    ),
    "throughput": Work(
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
}


def duration(seconds: float) -> str:
    unit, scale = ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6) if seconds >= 1e-6 else ("ns", 1e9)
    return f"{seconds * scale:.3g} {unit}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of: {', '.join(WORKS)}")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if options.rounds < 1 or not set(options.works) <= set(WORKS):
        parser.error(f"give at least one round, and works from: {', '.join(WORKS)}")
    signal.alarm(DEADLINE_SECONDS)
    print("| work | shmpipe | peer | its time | ratio | target |\n|---|---|---|---|---|---|")
    for name in options.works or WORKS:
        work = WORKS[name]
        measures = [work.ours, *(measure for measure, _ in work.peers.values())]
        rounds = [[measure() for measure in measures] for _ in range(options.rounds)]
        ours, *theirs = map(statistics.median, zip(*rounds, strict=True))
        for (peer, (_, target)), seconds in zip(work.peers.items(), theirs, strict=True):
            goal = f"{target}x" + ("" if seconds / ours >= target else ", MISSED")
            cells = [name, duration(ours), peer, duration(seconds), f"{seconds / ours:.2f}x", goal]
            print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
