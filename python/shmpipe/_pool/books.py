"""The owner's record of jobs: their ids, their outcomes, and the events and counters that they carry."""

import fnmatch
import logging
import re
import threading
from concurrent.futures import CancelledError, Future
from typing import Any

from .._descriptor import Descriptor
from . import lending
from .failure import annotate
from .jobs import Envelope, Identity, Job, Mark, Signal, Waiter
from .registry import Payload, has_descriptors
from .tickets import Tickets

log = logging.getLogger("shmpipe")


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
        # The ids of failed singletons whose exceptions were raised, which wildcards then pass over.
        self._raised: set[str | None] = set()
        self._marks: dict[Identity, Mark] = {}
        self._waits: dict[int, lending.Wait] = {}

    def enter(self, job: Job, payload: Payload | None, from_a_job: bool = False) -> bool:
        """Records a job and offers its ticket. False for a singleton that was asked for before."""
        job_id, _, signals, singleton, _ = job.order
        # A singleton can gain a signal later.
        if payload is not None and (signals or singleton or has_descriptors(payload)):
            kept = [item.lasting() if isinstance(item, Descriptor) else item for item in payload[1]]
            job.payload = payload[0], kept
        with self._lock:
            if self.closing or self._refusal is not None:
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
            if error is not None and not (watched or order.collect_result) and self._refusal is None:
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

    def lend(self, worker: int, wait: lending.Wait) -> tuple[int | None, Envelope] | None:
        """Gives a waiting worker a job that it depends on, if one that it may run has not started."""
        with self._lock:
            self._waits = {
                number: other
                for number, other in self._waits.items()
                if all(ticket in self._unfinished for ticket in other.running)
            }
            self._waits[worker] = wait
            for job in lending.candidates(worker, self._waits, self._marks):
                if job.payload and self.tickets.claim(job.ticket):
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
                if self._raised:
                    jobs = [job for job in jobs if job.order.job_id not in self._raised]
            else:
                jobs = [self._named[pattern]] if pattern in self._named else []
        return [job for job in jobs if job.order.collect_result]

    def watch(self, waiter: Waiter) -> None:
        with self._lock:
            for job in waiter.jobs:
                if job.ticket in self._unfinished:
                    waiter.left += 1
                    job.waiters += (waiter,)
            if not waiter.left:
                waiter.latch.release()

    def unwatch(self, waiter: Waiter) -> None:
        with self._lock:
            for job in waiter.jobs if waiter.left else ():
                job.waiters = tuple(other for other in job.waiters if other is not waiter)

    def collect_failure(self, job: Job) -> None:
        """Takes a failed job out of the way of the others that match a pattern."""
        with self._lock:
            if job.order.singleton:
                self._raised.add(job.order.job_id)
            else:
                self._unname(job)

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
            jobs = list(self._unfinished.values())
            forgotten = sum(not (job.marks or job.future or job.order.collect_result) for job in jobs)
        if forgotten:
            log.error("%d of the jobs that nothing waits for did not finish: %s", forgotten, reason)
        for job in jobs:
            error = type(reason)(*reason.args)
            error.__cause__ = reason.__cause__
            self.finish(job.ticket, error=error)

    def _describe(self, job: Job) -> str:
        if job.order.singleton:
            return "a singleton"
        return "a pending job" if job.ticket in self._unfinished else "a job whose result is not collected"

    def _mark(self, job: Job, signals: tuple[Signal, ...]) -> None:
        for signal in signals:
            identity = signal._identity
            mark = self._marks.get(identity) or self._marks.setdefault(identity, Mark(identity))
            if mark not in job.marks:
                job.marks += (mark,)
                mark.begin(job, signal)
        if job.ticket not in self._unfinished:
            self._unmark(job)

    def _unmark(self, job: Job) -> None:
        for mark in job.marks:
            mark.end(job)
            if not mark.unfinished and not mark.failures:
                del self._marks[mark.identity]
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
