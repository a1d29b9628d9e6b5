"""The owner's record of jobs: their ids, their outcomes, and the events and counters that they carry."""

import contextlib
import fnmatch
import logging
import re
import threading
from collections import OrderedDict
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple

from .._descriptor import Descriptor
from .._native import Counter, Event
from .failure import annotate
from .registry import Payload, has_descriptors
from .tickets import Tickets

log = logging.getLogger("shmpipe")

Signal = Event | Counter
Identity = tuple[int, int]
# A job as a worker gets it: the ticket, whether the value is wanted, and the call, unless the
# worker must ask for that.
Envelope = tuple[int, bool, Payload | None]
# In place of a worker's number: the job runs in the pool's owner.
OWNER = -1


class Order(NamedTuple):
    """All that `run_job` says about a job, but for the call."""

    job_id: str | None = None
    io: int | None = None
    signals: tuple[Signal, ...] = ()
    singleton: bool = False
    collect_result: bool = False


class Job:
    __slots__ = ("error", "future", "host", "marks", "order", "payload", "ticket", "value", "waiters")

    def __init__(self, order: Order, host: int | None = None) -> None:
        self.order = order
        # Who runs it, if that was settled outside the queues.
        self.host = host
        self.ticket = 0
        # Kept only if a worker may ask for it.
        self.payload: Payload | None = None
        self.future: Future[Any] | None = None
        self.marks: tuple[_Mark, ...] = ()
        self.waiters: tuple[Waiter, ...] = ()
        self.value: Any = None
        self.error: BaseException | None = None

    def envelope(self, payload: Payload | None) -> Envelope:
        return self.ticket, self.future is not None or self.order.collect_result, payload


class Waiter:
    """A wait for several jobs, which wakes once."""

    def __init__(self, jobs: list[Job]) -> None:
        self.jobs = jobs
        self.left = 0
        self.latch = threading.Lock()


class _Mark:
    """An event or a counter, and the jobs that carry it."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        # Unlike a dict, it finds its first item at once however many were removed.
        self.unfinished: OrderedDict[int, Job] = OrderedDict()
        self.failures: list[BaseException] = []
        self.reported = 0

    def begin(self, job: Job) -> None:
        del self.failures[: self.reported]
        self.reported = 0
        if isinstance(self.signal, Counter):
            self.signal.increment()
        else:
            self.signal.clear()
        self.unfinished[job.ticket] = job

    def end(self, job: Job) -> None:
        if self.unfinished.pop(job.ticket, None) is None:
            return
        if job.error is not None:
            self.failures.append(job.error)
        if isinstance(self.signal, Counter):
            with contextlib.suppress(ValueError):  # Somebody else has counted it down.
                self.signal.decrement()
        elif not self.unfinished:
            self.signal.set()


class Books:
    """Any thread of the owner may call any method."""

    def __init__(self) -> None:
        self.tickets = Tickets()
        # Set by a shutdown, after which only running jobs can start new ones.
        self.closing = False
        self._refusal: BaseException | None = None
        self._lock = threading.Lock()
        self._unfinished: dict[int, Job] = {}
        # In the order of submission.
        self._named: dict[str, Job] = {}
        self._marks: dict[Identity, _Mark] = {}

    def enter(self, job: Job, payload: Payload | None, from_a_job: bool = False) -> bool:
        """Records a job and offers its ticket. False for a singleton that was asked for before."""
        job_id, _, signals, singleton, _ = job.order
        if payload is not None and (signals or has_descriptors(payload)):
            kept = [item.lasting() if isinstance(item, Descriptor) else item for item in payload[1]]
            job.payload = payload[0], kept
        with self._lock:
            self.check_open(from_a_job)
            if job_id is not None and (earlier := self._named.get(job_id)):
                if not (singleton and earlier.order.singleton):
                    raise ValueError(f"the job id {job_id!r} is in use by {self._describe(earlier)}")
                self._mark(earlier, signals)
                return False
            job.ticket = self.tickets.issue()
            if job.host is None:
                self.tickets.offer(job.ticket)
            self._unfinished[job.ticket] = job
            if job_id is not None:
                self._named[job_id] = job
            if signals:
                self._mark(job, signals)
        return True

    def check_open(self, from_a_job: bool = False) -> None:
        if self._refusal is not None:
            raise type(self._refusal)(*self._refusal.args) from self._refusal.__cause__
        if self.closing and not from_a_job:
            raise RuntimeError("cannot start a job after the pool's shutdown")

    def finish(self, ticket: int, value: Any = None, error: BaseException | None = None) -> None:
        with self._lock:
            job = self._unfinished.get(ticket)
            if job is None:
                return
            order, future, watched = job.order, job.future, bool(job.marks)
            if error is not None and order.job_id is not None:
                annotate(error, f"The job {order.job_id!r} failed.")
            job.value, job.error = value if order.collect_result else None, error
            self._close_entry(job, keep_name=order.collect_result or order.singleton)
        if future is None:
            if error is not None and not (watched or order.collect_result):
                log.error("a job failed, and nothing waits for it", exc_info=error)
        elif error is None:
            future.set_result(value)
        else:
            future.set_exception(error)

    def withdraw(self, ticket: int) -> bool:
        """Takes back a job that has not started, and says whether it did."""
        with self._lock:
            job = self._unfinished.get(ticket)
            if job is None or not self.tickets.claim(ticket):
                return False
            job.error = CancelledError() if job.waiters else None
            self._close_entry(job, keep_name=False)
        return True

    def lend(self, identity: Identity, worker: int, io: int | None) -> tuple[int | None, Envelope] | None:
        """Gives a worker one of the jobs that it waits for, if one that it may run has not started."""
        with self._lock:
            mark = self._marks.get(identity)
            for job in mark.unfinished.values() if mark else ():
                if job.payload and job.order.io in (None, io) and self.tickets.claim(job.ticket):
                    job.host = worker
                    return job.order.io, job.envelope(job.payload)
        return None

    def payload(self, ticket: int) -> Payload | None:
        return self._unfinished[ticket].payload

    def held_by(self, worker: int, receipt: int | None) -> list[int]:
        """The unfinished jobs of a dead worker, whose receipt names the last that it took from its queue."""
        with self._lock:
            held = [ticket for ticket, job in self._unfinished.items() if job.host == worker]
            taken = self._unfinished.get(receipt or 0)
            return [*held, taken.ticket] if taken is not None and taken.host is None else held

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        """Those of the jobs that carried these events or counters. The next such job starts afresh."""
        with self._lock:
            marks = [self._marks[identity] for identity in identities if identity in self._marks]
            for mark in marks:
                mark.reported = len(mark.failures)
            return list({id(error): error for mark in marks for error in mark.failures}.values())

    def matching(self, pattern: str) -> list[Job]:
        with self._lock:
            if "*" in pattern:
                matches = re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", pattern))).match
                jobs = [job for job_id, job in self._named.items() if matches(job_id)]
            else:
                jobs = [self._named[pattern]] if pattern in self._named else []
        return [job for job in jobs if job.order.collect_result]

    def watch(self, waiter: Waiter) -> None:
        with self._lock:
            for job in waiter.jobs:
                if job.ticket in self._unfinished:
                    waiter.left += 1
                    job.waiters += (waiter,)
            if waiter.left:
                waiter.latch.acquire()

    def unwatch(self, waiter: Waiter) -> None:
        with self._lock:
            for job in waiter.jobs if waiter.left else ():
                job.waiters = tuple(other for other in job.waiters if other is not waiter)

    def collect(self, jobs: list[Job]) -> None:
        """Frees the ids of finished jobs, except those of singletons."""
        with self._lock:
            for job in jobs:
                if not job.order.singleton:
                    self._unname(job)

    def futures(self) -> list[Future[Any]]:
        with self._lock:
            return [job.future for job in self._unfinished.values() if job.future is not None]

    def close_if_done(self) -> bool:
        """Whether the pool is shutting down and has no job left. From then on it takes none."""
        if not self.closing:
            return False
        with self._lock:
            if not self._unfinished:
                self._refusal = RuntimeError("cannot start a job after the pool's shutdown")
            return not self._unfinished

    def abandon(self, reason: BaseException) -> None:
        """Fails every unfinished job, and every later one, with a copy of `reason`."""
        with self._lock:
            self._refusal = self._refusal or reason
            tickets = list(self._unfinished)
        for ticket in tickets:
            error = type(reason)(*reason.args)
            error.__cause__ = reason.__cause__
            self.finish(ticket, error=error)

    def _describe(self, job: Job) -> str:
        if job.order.singleton:
            return "a singleton"
        return "a pending job" if job.ticket in self._unfinished else "a job whose result is not collected"

    def _mark(self, job: Job, signals: tuple[Signal, ...]) -> None:
        for signal in signals:
            mark = self._marks.get(signal._identity) or self._marks.setdefault(
                signal._identity, _Mark(signal)
            )
            if mark not in job.marks:
                job.marks += (mark,)
                mark.begin(job)
        if job.ticket not in self._unfinished:
            self._unmark(job)

    def _unmark(self, job: Job) -> None:
        for mark in job.marks:
            mark.end(job)
            if not mark.unfinished and not mark.failures:
                del self._marks[mark.signal._identity]
        job.marks = ()

    def _unname(self, job: Job) -> None:
        if job.order.job_id is not None and self._named.get(job.order.job_id) is job:
            del self._named[job.order.job_id]

    def _close_entry(self, job: Job, keep_name: bool) -> None:
        del self._unfinished[job.ticket]
        self.tickets.retire(job.ticket)
        job.payload = job.future = None
        if not keep_name:
            self._unname(job)
        if job.marks:
            self._unmark(job)
        for waiter in job.waiters:
            waiter.left -= 1
            if not waiter.left:
                waiter.latch.release()
        job.waiters = ()
