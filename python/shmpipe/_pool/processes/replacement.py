"""Replaces a dead worker, and fails the jobs that it had."""

import math
import time
from concurrent.futures import BrokenExecutor

from ..common.failure import WorkerDied, describe_exit, log, with_cause
from ..common.messages import KINDS
from ..jobs.job import Job
from ..jobs.table import JobTable
from .slots import Slot, Slots

# How many workers in a row may die in one slot before any is ready.
_FALSE_STARTS = 3
# When a worker cannot be started, as at a limit on descriptors or processes: how soon it is tried again, and
# how long a queue with no worker at all keeps its jobs waiting.
_RETRY_SECONDS = 0.1
_PATIENCE_SECONDS = 2.0


class Replacer:
    def __init__(self, slots: Slots, table: JobTable) -> None:
        self._slots = slots
        self._table = table
        self._false_starts = [0] * len(slots.all)
        # For each vacant slot, when it became so.
        self._vacant: dict[int, float] = {}
        self._next_try = math.inf
        self._complained = False

    def worker_ended(self, slot: Slot, exitcode: int, replace: bool) -> None:
        """Call it when all that the worker sent has been received."""
        if not slot.leaving:
            self._fail_jobs(slot, exitcode)
        self._slots.vacate(slot)
        # It may have been woken for a job that it did not live to take.
        slot.jobs.wake()
        self._false_starts[slot.index] = 0 if slot.ready else self._false_starts[slot.index] + 1
        if not replace:
            return
        if self._false_starts[slot.index] == _FALSE_STARTS:
            raise BrokenExecutor(f"the pool's workers cannot start: the last one {describe_exit(exitcode)}")
        self._vacant[slot.index], self._next_try = time.monotonic(), 0.0

    def give_up_on(self, slot: Slot, error: BaseException) -> None:
        """Fails a living worker's jobs with `error`, and kills it."""
        for job in self._jobs_of(slot):
            self._table.finish(job, (None, error))
        slot.kill()

    def fill_vacancies(self) -> float:
        """Starts the workers that are missing. Returns the seconds until it must be called again."""
        if not self._vacant:
            return math.inf
        now = time.monotonic()
        if now >= self._next_try:
            self._next_try = now + _RETRY_SECONDS
            for index, since in list(self._vacant.items()):
                try:
                    self._slots.fill(self._slots.all[index])
                except Exception as error:
                    self._cannot_start(self._slots.all[index], error, now - since)
                else:
                    del self._vacant[index]
                    self._complained = False
        return self._next_try - now if self._vacant else math.inf

    def _jobs_of(self, slot: Slot) -> list[Job]:
        return self._table.held_by(slot.index, (slot.jobs.take_receipt(slot.index) or 0) // KINDS)

    def _fail_jobs(self, slot: Slot, exitcode: int) -> None:
        assert slot.process is not None
        fate = f"the worker {slot.process.name} (pid {slot.process.pid}) {describe_exit(exitcode)}"
        lost = self._jobs_of(slot)
        for job in lost:
            error = WorkerDied(fate)
            error.exitcode = exitcode
            self._table.finish(job, (None, error))
        if not lost:
            log.warning("%s outside any job", fate)

    def _cannot_start(self, slot: Slot, error: Exception, seconds: float) -> None:
        reason = BrokenExecutor(f"the pool cannot start a worker in place of one that ended: {error}")
        if not self._complained:
            self._complained = True
            log.error("%s", reason)
        served = any(other.process is not None for other in self._slots.all if other.io == slot.io)
        if not served and seconds >= _PATIENCE_SECONDS:
            self._table.fail_queued(slot.io, with_cause(reason, error))
