"""Waiting for jobs, events and counters: with a deadline, with a progress bar, or in asyncio."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from .. import _imports
from .._native import Counter
from .._wait import deadline
from .common.failure import annotate
from .delivery import Delivery
from .jobs.job import Identity, Job, Tracker
from .jobs.names import Names

# Short at first, since a worker looks for jobs to run only between slices.
_FIRST_SLICE_SECONDS = 0.01
_LONGEST_SLICE_SECONDS = 0.1


class Side(Protocol):
    """A pool in its owner, or in one of its workers."""

    def wait_for(self, tracker: Tracker, seconds: float, end: float) -> bool:
        """Waits for `seconds`, which are one slice of a wait that lasts until the time `end`."""

    def failures(self, identities: list[Identity]) -> list[BaseException]: ...


def await_results(
    delivery: Delivery, pattern: str, progress: str | None, timeout: float | None, return_exceptions: bool
) -> Any:
    names = delivery.table.names
    end, jobs = deadline(timeout), _matching(names, pattern)
    unfinished = jobs[:]

    def wait(seconds: float) -> bool:
        # The last first: the others have then mostly ended, and need no wake-up each.
        until = time.monotonic() + seconds
        while unfinished and (
            unfinished[-1].has_ended() or delivery.wait(unfinished[-1], until - time.monotonic())
        ):
            unfinished.pop()
        return not unfinished

    def left() -> int:
        unfinished[:] = [job for job in unfinished if job.outcome is None or job.groups]
        return len(unfinished)

    if not (
        wait(end - time.monotonic()) if progress is None else _in_slices(wait, left, len(jobs), progress, end)
    ):
        raise TimeoutError(f"{left()} of {len(jobs)} jobs that match {pattern!r} have not finished")
    return _collect(names, pattern, jobs, return_exceptions)


async def await_results_async(delivery: Delivery, pattern: str, return_exceptions: bool) -> Any:
    jobs = _matching(delivery.table.names, pattern)
    for job in reversed(jobs):
        if not job.has_ended():
            await job_ended(delivery, job)
    return _collect(delivery.table.names, pattern, jobs, return_exceptions)


async def job_ended(delivery: Delivery, job: Job) -> None:
    import asyncio  # The caller has imported it. Other programs should not have to.

    loop = asyncio.get_running_loop()
    ended = asyncio.Event()

    def notify() -> None:
        if not told:
            with contextlib.suppress(RuntimeError):  # The loop is closed.
                loop.call_soon_threadsafe(ended.set)
            told.append(True)

    told: list[bool] = []
    try:
        if delivery.watch(job, notify):
            await ended.wait()
    finally:
        delivery.unwatch(job, notify)


def await_trackers(
    side: Side, trackers: Sequence[Tracker], progress: str | None, timeout: float | None
) -> None:
    end, unmet = deadline(timeout), list(reversed(trackers))

    def wait(seconds: float) -> bool:
        while unmet:
            if not side.wait_for(unmet[-1], seconds, end):
                return False
            unmet.pop()
        return True

    def left() -> int:
        return sum(item.value if isinstance(item, Counter) else not item.is_set() for item in unmet)

    if not _in_slices(wait, left, max(left(), len(trackers)), progress, end):
        raise TimeoutError(f"the time ran out with {left()} still to wait for")
    _raise_first_failure(side, trackers)


async def await_trackers_async(side: Side, trackers: Sequence[Tracker]) -> None:
    for tracker in trackers:
        await tracker.wait_async()
    _raise_first_failure(side, trackers)


def _matching(names: Names, pattern: str) -> list[Job]:
    if not isinstance(pattern, str):
        raise TypeError(f"a pattern is a str, not {type(pattern).__name__}")
    if jobs := names.matching(pattern):
        return jobs
    raise LookupError(f"no job whose result is still to come, or to collect, matches {pattern!r}")


def _collect(names: Names, pattern: str, jobs: list[Job], return_exceptions: bool) -> Any:
    results = []
    for job in jobs:
        assert job.outcome is not None
        value, error = job.outcome
        if error is not None and not return_exceptions:
            names.collect_failure(job)
            if len(jobs) > 1:
                annotate(error, f"The other results are kept: await {pattern!r} again to get them.")
            raise error
        results.append(value if error is None else error)
    names.collect(jobs)
    return results if "*" in pattern else results[0]


def _raise_first_failure(side: Side, trackers: Sequence[Tracker]) -> None:
    if failures := side.failures([tracker._identity for tracker in trackers]):
        if len(failures) > 1:
            annotate(failures[0], f"It is the first of {len(failures)} jobs that failed.")
        raise failures[0]


def _in_slices(
    wait: Callable[[float], bool], left: Callable[[], int], total: int, progress: str | None, end: float
) -> bool:
    """Calls `wait` with one slice of time after another. False if it has not succeeded by `end`."""
    bar = None if progress is None else _bar(progress, total)
    seconds = _FIRST_SLICE_SECONDS / 2
    try:
        while True:
            seconds = min(max(end - time.monotonic(), 0.0), 2 * seconds, _LONGEST_SLICE_SECONDS)
            finished = wait(seconds)
            if bar is not None:
                # Jobs can start more jobs, so that what is left grows.
                remaining = 0 if finished else left()
                bar.total = max(bar.total, bar.n + remaining)
                bar.update(bar.total - remaining - bar.n)
            if finished or not seconds:
                return finished
    finally:
        if bar is not None:
            bar.close()


def _bar(description: str, total: int) -> Any:
    tqdm = _imports.load("tqdm.auto").tqdm
    printable = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in description)
    return tqdm(desc=printable, total=total, unit="job")
