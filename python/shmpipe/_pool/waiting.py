"""Waiting for jobs, with a deadline and a progress bar."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from .._native import Counter
from .._wait import deadline
from .books import Books
from .failure import annotate
from .jobs import Signal, Waiter
from .owner import Owner
from .worker import Worker

# Short at first, since a worker looks for jobs to run only between slices.
_FIRST_SLICE_SECONDS = 0.01
_LONGEST_SLICE_SECONDS = 0.1


def await_results(books: Books, pattern: str, progress: str | None, timeout: float | None, keep: bool) -> Any:
    """With `keep`, a failed job's exception takes the place of its result."""
    end, jobs = deadline(timeout), books.matching(pattern)
    if not jobs:
        raise LookupError(f"no job whose result is still to come, or to collect, matches {pattern!r}")
    waiter = Waiter(jobs)
    try:
        books.watch(waiter)
        finished = _wait(
            lambda nap: waiter.latch.acquire(True, nap), lambda: waiter.left, len(jobs), progress, end
        )
    finally:
        books.unwatch(waiter)
    if not finished:
        raise TimeoutError(f"{waiter.left} of {len(jobs)} jobs that match {pattern!r} have not finished")
    for job in () if keep else jobs:
        if job.error is not None:
            books.collect_failure(job)
            if len(jobs) > 1:
                annotate(job.error, f"The other results are kept: await {pattern!r} again to get them.")
            raise job.error
    results = [job.value if job.error is None else job.error for job in jobs]
    books.collect(jobs)
    return results if "*" in pattern else results[0]


def await_signals(
    side: Owner | Worker, signals: Sequence[Signal], progress: str | None, timeout: float | None
) -> None:
    end, unmet = deadline(timeout), list(reversed(signals))

    def wait(nap: float) -> bool:
        while unmet:
            if nap:
                side.help(unmet[-1], end)
            if not unmet[-1].wait(nap):
                return False
            unmet.pop()
        return True

    def left() -> int:
        return sum(signal.value if isinstance(signal, Counter) else not signal.is_set() for signal in unmet)

    if not _wait(wait, left, max(left(), len(signals)), progress, end):
        raise TimeoutError(f"the time ran out with {left()} still to wait for")
    if failures := side.failures([signal._identity for signal in signals]):
        if len(failures) > 1:
            annotate(failures[0], f"It is the first of {len(failures)} jobs that failed.")
        raise failures[0]


def _wait(
    wait: Callable[[float], bool], left: Callable[[], int], total: int, progress: str | None, end: float
) -> bool:
    """Calls `wait` with one slice of time after another. False if it has not succeeded by `end`."""
    bar = None if progress is None else _bar(progress, total)
    nap = _FIRST_SLICE_SECONDS / 2
    try:
        while True:
            nap = min(max(end - time.monotonic(), 0.0), 2 * nap, _LONGEST_SLICE_SECONDS)
            finished = wait(nap)
            if bar is not None:
                # Jobs can start more jobs, so that what is left grows.
                remaining = 0 if finished else left()
                bar.total = max(bar.total, bar.n + remaining)
                bar.update(bar.total - remaining - bar.n)
            if finished or not nap:
                return finished
    finally:
        if bar is not None:
            bar.close()


def _bar(description: str, total: int) -> Any:
    from tqdm.auto import tqdm

    printable = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in description)
    return tqdm(desc=printable, total=total, unit="job")
