"""Times a SharedDict against `Manager().dict()`, as medians of interleaved rounds.

Run it as `python python/benches/shared_dict.py`. It fails if reading a small value is not 3 times faster.
"""

import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, MutableMapping
from typing import Any

import numpy as np

from shmpipe import SharedDict

Mapping = MutableMapping[Any, Any]
ROUNDS = 9
TARGET = 3.0
SMALL = ("chunk", 17, 0.25)


def read_small(mapping: Mapping) -> object:
    return mapping["small"]


def write_small(mapping: Mapping) -> None:
    mapping["small"] = SMALL


def sum_array(mapping: Mapping) -> object:
    return mapping["array"].sum()


WORK: list[tuple[str, Callable[[Mapping], object], int]] = [
    ("read a small value", read_small, 3000),
    ("write a small value", write_small, 1000),
    ("read and sum an 8 MiB array", sum_array, 5),
]


def microseconds(work: Callable[[Mapping], object], mapping: Mapping, repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work(mapping)
    return (time.perf_counter() - start) / repeats * 1e6


def compare(placement: str) -> float:
    """Prints a table, and returns the ratio for reading a small value."""
    contents = {"small": SMALL, "array": np.ones(1 << 20)} | {
        f"other {index}": index for index in range(1000)
    }
    ratios = {}
    with multiprocessing.Manager() as manager:
        ours = SharedDict.create(f"bench-{os.getpid()}", temporary=True)
        ours.update(contents)
        mappings: list[Mapping] = [ours, manager.dict(contents)]
        assert all(read_small(mapping) == SMALL and sum_array(mapping) == 1 << 20 for mapping in mappings)

        print(f"{placement:30}{'SharedDict':>14}{'Manager':>14}{'ratio':>8}")
        for title, work, repeats in WORK:
            rounds = [[microseconds(work, mapping, repeats) for mapping in mappings] for _ in range(ROUNDS)]
            shared, managed = map(statistics.median, zip(*rounds, strict=True))
            ratios[work] = managed / shared
            print(f"{title:30}{shared:11.1f} us{managed:11.1f} us{ratios[work]:7.1f}x")
        ours.delete()
    return ratios[read_small]


def main() -> int:
    free = compare("on any core")
    # A manager often answers sooner when it shares its client's core.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    met = min(free, compare("on one core")) >= TARGET
    print(f"target: reading a small value {TARGET:g}x faster: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
