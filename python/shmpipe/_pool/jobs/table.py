"""The owner's table of unfinished jobs.

Any thread may call any method, and there is no lock. Where two threads must agree, each first writes its
own part and then reads the other's, so that at least one of them sees both. Without a GIL, a set or
dict that another thread changes is safe to walk only through its `copy()`.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError

from ..common.claims import Claims
from ..common.failure import annotate, copy_of, log
from ..common.payloads import Payload, lasting
from . import nested_waits
from .groups import Groups
from .job import Job, Options, Outcome, Tracker
from .names import Names

SHUT_DOWN = "cannot start a job after the pool's shutdown"
_NOBODY: frozenset[Callable[[], object]] = frozenset()


class Withdrawn(CancelledError):
    """The outcome of a job that was taken back before it started."""


class JobTable:
    def __init__(self) -> None:
        self.claims = Claims()
        self.names = Names()
        self.groups = Groups()
        self.unfinished: dict[int, Job] = {}
        # The unfinished jobs whose end must be seen at once, and what to call then. Those calls may be
        # repeated, by any thread.
        self.watched: dict[Job, set[Callable[[], object]]] = {}
        # Set by a shutdown, after which only running jobs can start new ones.
        self.closing = False
        # Set when not even they can.
        self.refusal: BaseException | None = None
        self._waits: dict[int, nested_waits.Wait] = {}

    def check_open(self, from_a_job: bool = False) -> None:
        if self.refusal is not None:
            raise copy_of(self.refusal)
        if self.closing and not from_a_job:
            raise RuntimeError(SHUT_DOWN)

    def enter(self, job: Job, payload: Payload | None, from_a_job: bool) -> bool:
        """Records a job and offers it. False for a singleton that was asked for before.

        After an exception, `withdraw` it.
        """
        if self.closing:
            self.check_open(from_a_job)
        job_id, _, trackers, singleton, _ = job.options
        # A singleton can gain a tracker later.
        if payload is not None and (trackers or singleton or payload[1]):
            job.payload = lasting(payload)
        if job_id is not None and (holder := self.names.take(job_id, job)) is not job:
            self._track(holder, trackers)
            return False
        job.number = self.claims.issue(job.host is None)
        self.unfinished[job.number] = job
        if trackers:
            self._track(job, trackers)
        return True

    def watch(self, job: Job, notify: Callable[[], object] | None = None) -> bool:
        """Has `notify` called when the job ends. False if it has ended: then it may not be called."""
        watchers = self.watched.setdefault(job, set())
        if notify is not None:
            watchers.add(notify)
        if not job.has_ended():
            return True
        self._notify(job)
        return False

    def finish(self, job: Job, outcome: Outcome, may_run_callbacks: bool = True) -> bool:
        """Ends a job with its first outcome. A repeat completes a call that was cut short.

        False if it stopped at `on_end`, which it may not run.
        """
        options = job.options
        if outcome[1] is not None and options.job_id is not None:
            annotate(outcome[1], f"The job {options.job_id!r} failed.")
        job.outcomes.append(outcome)
        outcome = job.outcome = job.outcomes[0]
        error, tracked, on_end = outcome[1], job.groups, job.on_end
        if on_end is not None and not may_run_callbacks:
            return False
        job.payload = None
        withdrawn = type(error) is Withdrawn
        if withdrawn or not (options.collect_result or options.singleton):
            self.names.free(job)
        if tracked:
            self.groups.leave(job, None if withdrawn else error)
            # Each can cost a descriptor, and the job may be kept for long.
            job.options = Options(options.job_id, options.io, (), options.singleton, options.collect_result)
        if job in self.watched:
            self._notify(job)
        if self.unfinished.pop(job.number, None) is not None:
            self.claims.retire(job.number, error is None)
            if on_end is not None:
                job.on_end = None
                on_end(outcome)
            elif error is not None and not (tracked or options.collect_result or withdrawn or self.refusal):
                log.error(
                    "a job failed, and nothing waits for it",
                    exc_info=(type(error), error, error.__traceback__),
                )
        return True

    def withdraw(self, job: Job) -> bool:
        """Takes back a job that has not started, and says whether it is taken back."""
        if job.outcome is None:
            job.changing = True
            try:
                self._withdraw(job)
            except BaseException:
                self._withdraw(job)
                raise
        return job.outcome is not None and type(job.outcome[1]) is Withdrawn

    def withdraw_changing(self) -> None:
        """For a shutdown, which may be in a signal handler whose thread was queueing or cancelling a job."""
        for job in self.unfinished.copy().values():
            # That thread may be in the middle of `finish`, which a repeat completes.
            if job.changing and self.withdraw(job):
                self.finish(job, (None, Withdrawn()))

    def assign(self, worker: int, wait: nested_waits.Wait) -> Job | None:
        """Gives a waiting worker a job that it depends on, if one that it may run has not started."""
        self._waits = {
            index: other
            for index, other in self._waits.items()
            if all(number in self.unfinished for number in other.running)
        }
        self._waits[worker] = wait
        with self.groups.lock:
            for job in nested_waits.candidates(worker, self._waits, self.groups.by_identity):
                if job.payload and job.number and self.claims.claim(job.number):
                    job.host = worker
                    return job
        return None

    def held_by(self, worker: int, last_taken: int) -> list[Job]:
        """The unfinished jobs of a dead worker. `last_taken` is the last that it took from its queue."""
        held = [job for job in self.unfinished.copy().values() if job.host == worker]
        taken = self.unfinished.get(last_taken)
        return [*held, taken] if taken is not None and taken.host is None else held

    def fail_queued(self, io: int | None, reason: BaseException) -> None:
        """Fails the jobs that wait in one queue, each with a copy of `reason`."""
        for job in self.unfinished.copy().values():
            if job.options.io == io and job.host is None and self.claims.claim(job.number):
                self.finish(job, (None, copy_of(reason)))

    def abandon(self, reason: BaseException) -> None:
        """Fails every unfinished job, and every later one, with a copy of `reason`."""
        self.refusal, self.closing = self.refusal or reason, True
        jobs = list(self.unfinished.copy().values())
        forgotten = sum(not (job.groups or job.options.collect_result) for job in jobs)
        for job in jobs:
            self.finish(job, (None, copy_of(reason)))
        if forgotten:
            log.error("%d of the jobs that nothing waits for did not finish: %s", forgotten, reason)

    def _withdraw(self, job: Job) -> None:
        if not job.number or self.claims.withdraw(job.number):
            self.finish(job, (None, Withdrawn()))
        job.changing = False

    def _track(self, job: Job, trackers: tuple[Tracker, ...]) -> None:
        self.watch(job)
        self.groups.join(job, trackers)
        if job.outcome is not None:
            self.groups.leave(job, job.outcome[1])
            self._notify(job)

    def _notify(self, job: Job) -> None:
        # Once before they are removed, in case this is cut short, and once for any that came meanwhile.
        for notify in self.watched.get(job, _NOBODY).copy():
            notify()
        for notify in self.watched.pop(job, _NOBODY).copy():
            notify()
