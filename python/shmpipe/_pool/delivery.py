"""How a result reaches whoever waits for it.

The long way: the supervisor takes it from the result queue and wakes the caller. The short way: the
supervisor stands by, and the caller takes results from the queue itself, until it has its own. That saves a
wake-up and two hand-overs of the GIL.

The supervisor stands by when a caller has asked for that, and no job's end must be seen at once. It comes
back when such a job appears, when the caller meets any message but a plain result, and when no caller has
come for a moment.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable

from .._pickling import loads
from .._wait import deadline
from .common import green_threads
from .common.latches import Latch
from .common.messages import AWAKE_SECONDS, KINDS, RESULT, WAKE, Message, ResultQueue
from .jobs.job import Job, Outcome
from .jobs.table import JobTable

# After this long, a thread that should have gone on at once is taken to be stuck in a signal handler.
STUCK_SECONDS = 1.0
_THREAD = "thread"


class Delivery:
    def __init__(self, table: JobTable) -> None:
        self.table = table
        # Only while the pool has workers.
        self.results: ResultQueue | None = None
        self.standing_by = False
        self.short_way_wanted = False
        self._pid = os.getpid()
        # The thread that is on the short way, if any. `setdefault` admits only one.
        self._receiver: dict[str, int] = {}
        self._used = False

    def wait(self, job: Job, seconds: float = math.inf) -> bool:
        """Whether the job ends in time."""
        end = seconds if seconds == math.inf else deadline(seconds)
        if self.standing_by:
            self._take_short_way(job, end)
        if job.outcome is not None and not job.groups:
            return True
        if seconds <= 0:
            return not self.watch(job)
        self.short_way_wanted = not green_threads.in_use()
        latch = Latch()
        notify = latch.open
        try:
            if self.watch(job, notify):
                with self.table.groups.unlocked():
                    return latch.wait(end - time.monotonic())
            return True
        finally:
            self.unwatch(job, notify)

    def watch(self, job: Job, notify: Callable[[], object] | None = None) -> bool:
        """As `JobTable.watch`, and somebody will receive the job's result as soon as it comes."""
        if not self.table.watch(job, notify):
            return False
        if self.standing_by and self._receiver.get(_THREAD) in (None, threading.get_ident()):
            self.wake_supervisor()
        return True

    def unwatch(self, job: Job, notify: Callable[[], object]) -> None:
        self.table.watched.get(job, set()).discard(notify)

    def when_ended(self, job: Job, on_end: Callable[[Outcome], None]) -> bool:
        """Has the supervisor call `on_end`. False if the job has ended: then it may not be called."""
        job.on_end = on_end
        return self.watch(job)

    def withdraw(self, job: Job) -> bool:
        """As `JobTable.withdraw`. No worker reports such a job, and a closing pool may be waiting for it."""
        try:
            return self.table.withdraw(job)
        finally:
            if self.table.closing:
                self.wake_supervisor()

    def wake_supervisor(self) -> None:
        """Has it look at everything again. It never waits, so a finalizer may call it."""
        results = self.results
        if results is not None and self._pid == os.getpid():
            self.standing_by = False
            if self._receiver.get(_THREAD) == threading.get_ident():
                # This is a signal handler, and its thread cannot leave the short way before it returns.
                self._receiver.clear()
            results.ring()
            with contextlib.suppress(OSError):  # With no room in the queue, nobody waits there.
                results.send(WAKE, b"", [])

    def stand_by(self, pause: Callable[[], bool]) -> None:
        """In the supervisor. `pause` waits a moment, and says whether something else needs it."""
        self.short_way_wanted, self.standing_by, self._used = False, True, True
        while self.standing_by and (self._used or self._receiver) and not self.table.watched:
            self._used = False
            if pause():
                break
        self.standing_by = False
        if self._receiver:
            self.wake_supervisor()
        stuck = time.monotonic() + STUCK_SECONDS
        while self._receiver and time.monotonic() < stuck:
            time.sleep(0.00005)
        self._receiver.clear()

    def _take_short_way(self, job: Job, end: float) -> None:
        thread, results, receiver = threading.get_ident(), self.results, self._receiver
        if receiver or results is None or self._pid != os.getpid():
            return
        stopped_at, finished = None, False
        try:
            if receiver.setdefault(_THREAD, thread) != thread:
                return
            self._used = True
            while job.outcome is None and self.standing_by:
                left = AWAKE_SECONDS if end == math.inf else min(end - time.monotonic(), AWAKE_SECONDS)
                if (message := results.peek(left, True)) is None or not self.standing_by:
                    break
                if message[0] % KINDS == RESULT:
                    stopped_at = self.table.unfinished.get(message[0] // KINDS)
                if not self._deliver(stopped_at, message):
                    break
                stopped_at = None
                results.pop(message)
                if left <= 0:
                    break
            finished = job.outcome is not None
        except (Exception, SystemExit) as error:
            failure = error
        else:
            return
        finally:
            if receiver.get(_THREAD) == thread:
                receiver.clear()
                if self.standing_by and (not finished or self.table.watched):
                    self.wake_supervisor()
        # The supervisor loads that result again. If it fails too, the exception belongs to the job.
        # Otherwise it came from a signal handler.
        if stopped_at is not None:
            self.wait(stopped_at)
        if stopped_at is None or stopped_at.outcome is None or stopped_at.outcome[1] is None:
            raise failure

    def _deliver(self, job: Job | None, message: Message) -> bool:
        tag, data, attachments = message
        if tag == WAKE:
            return True
        if job is None or job.on_end or isinstance(attachments, BaseException):
            return False
        return self.table.finish(job, job.outcome or (loads(data, attachments), None), False)
