"""Times a SharedDict beside `Manager().dict()`, as medians of interleaved rounds.

    python benches/shared_dict.py

It needs a release build, and fails if reading a small value is not 3 times faster.
"""

import os
import signal
import statistics
import sys
import time
from collections.abc import Callable, MutableMapping
from multiprocessing.managers import SyncManager
from typing import Any

import numpy as np
from harness import DEADLINE_SECONDS, FORK, die_with_parent, duration

from shmpipe import SharedDict

Mapping = MutableMapping[Any, Any]
ROUNDS = 9
SMALL = ("chunk", 17, 0.25)


def read_small(mapping: Mapping) -> object:
    return mapping["small"]


def write_small(mapping: Mapping) -> None:
    mapping["small"] = SMALL


def sum_array(mapping: Mapping) -> object:
    return mapping["array"].sum()


# Each with its repeats, and how many times faster it is meant to be.
WORKS: list[tuple[str, Callable[[Mapping], object], int, float | None]] = [
    ("read a small value", read_small, 3000, 3),
    ("write a small value", write_small, 1000, None),
    ("read and sum an 8 MiB array", sum_array, 5, None),
]


def seconds(work: Callable[[Mapping], object], mapping: Mapping, repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work(mapping)
    return (time.perf_counter() - start) / repeats


def compare(placement: str) -> bool:
    """Prints a row for each work, and says whether the targets hold."""
    contents = {"small": SMALL, "array": np.ones(1 << 20)} | {f"other {n}": n for n in range(1000)}
    manager, met = SyncManager(ctx=FORK), True
    manager.start(die_with_parent)
    with manager:
        ours = SharedDict.create(f"bench-{os.getpid()}", temporary=True)
        ours.update(contents)
        mappings: list[Mapping] = [ours, manager.dict(contents)]
        assert all(read_small(mapping) == SMALL and sum_array(mapping) == 1 << 20 for mapping in mappings)
        for title, work, repeats, target in WORKS:
            rounds = [[seconds(work, mapping, repeats) for mapping in mappings] for _ in range(ROUNDS)]
            shared, managed = map(statistics.median, zip(*rounds, strict=True))
            holds = target is None or managed / shared >= target
            met &= holds
            goal = "none" if target is None else f"{target}x" + ("" if holds else ", MISSED")
            cells = [title, placement, duration(shared), duration(managed), f"{managed / shared:.2f}x", goal]
            print("|", " | ".join(cells), "|")
        ours.delete()
    return met


def main() -> int:
    signal.alarm(DEADLINE_SECONDS)
    print("| work | cores | SharedDict | Manager().dict() | ratio | target |\n|---|---|---|---|---|---|")
    met = compare("any")
    # A manager often answers sooner when it shares its client's core.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    return 0 if compare("one") and met else 1


if __name__ == "__main__":
    sys.exit(main())
