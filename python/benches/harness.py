"""Times shmpipe and its peers in interleaved rounds, and prints the medians as a table."""

import argparse
import ctypes
import multiprocessing
import signal
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

FORK = multiprocessing.get_context("fork")
DEADLINE_SECONDS = 900
_PR_SET_PDEATHSIG = 1

# Does some work, and returns the seconds that it took.
Measure = Callable[[], float]


@dataclass
class Work:
    ours: Measure
    # For each peer: how it is timed, and how many times faster shmpipe is meant to be.
    peers: Mapping[str, tuple[Measure, float]]


def die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


@contextmanager
def running(*bodies: Callable[[], None]) -> Iterator[None]:
    """Runs each body in a process of its own, until the block ends."""

    def run(body: Callable[[], None]) -> None:
        die_with_parent()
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


def duration(seconds: float) -> str:
    unit, scale = next(
        (pair for pair in [("s", 1), ("ms", 1e3), ("µs", 1e6)] if seconds * pair[1] >= 1), ("ns", 1e9)
    )
    return f"{seconds * scale:.3g} {unit}"


def main(description: str, works: Mapping[str, Work]) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of: {', '.join(works)}")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if options.rounds < 1 or not set(options.works) <= set(works):
        parser.error(f"give at least one round, and works from: {', '.join(works)}")
    signal.alarm(DEADLINE_SECONDS)
    print("| work | shmpipe | peer | its time | ratio | target |\n|---|---|---|---|---|---|")
    for name in options.works or works:
        work = works[name]
        measures = [work.ours, *(measure for measure, _ in work.peers.values())]
        rounds = [[measure() for measure in measures] for _ in range(options.rounds)]
        ours, *theirs = map(statistics.median, zip(*rounds, strict=True))
        for (peer, (_, target)), seconds in zip(work.peers.items(), theirs, strict=True):
            goal = f"{round(target, 2)}x" + ("" if seconds / ours >= target else ", MISSED")
            cells = [name, duration(ours), peer, duration(seconds), f"{seconds / ours:.2f}x", goal]
            print("|", " | ".join(cells), "|")
