"""The owner's thread, which receives what the workers send and watches for their ends."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor

from .._native import free_idle_memory
from .common import green_threads
from .common.failure import copy_of, log, with_cause
from .common.latches import Milestone
from .common.messages import (
    AWAKE_SECONDS,
    CALL_FAILURE,
    FAILURE,
    KINDS,
    LOGGED,
    REQUEST,
    RESULT,
    WAKE,
    Message,
    ResultQueue,
    load_outcome,
)
from .delivery import STUCK_SECONDS, Delivery
from .jobs.table import SHUT_DOWN
from .mapping.batching import Run, Workers
from .mapping.stream import Failed
from .processes.replacement import Replacer
from .processes.slots import Slots
from .requests import Requests

# How often it looks at the workers while messages keep coming, and at the callers while it stands by.
_LOOK_SECONDS = 0.02


class Supervisor:
    """With `grace_seconds`, `terminate` sends SIGTERM, and kills only the workers that outlast that time."""

    def __init__(
        self,
        delivery: Delivery,
        results: ResultQueue,
        slots: Slots,
        workers: Workers,
        grace_seconds: float,
        when_ended: Callable[[], None],
    ) -> None:
        self.dispatcher = workers.dispatcher
        self.ended = Milestone()
        self.thread = threading.Thread(target=self._run, name="shmpipe-pool", daemon=True)
        self._delivery = delivery
        self._table = delivery.table
        self._results = results
        self._slots = slots
        self._workers = workers
        self._grace_seconds = grace_seconds
        self._when_ended = when_ended
        self._replacer = Replacer(slots, self._table)
        self._requests = Requests(self._table, self.dispatcher, slots, self._replacer)
        self.settled = self._requests.settled
        self._maps: dict[Run, None] = {}
        self._terminating = False
        self._stop_requested = False
        self._stopping_workers = False
        self._next_look = 0.0

    def advance_map(self, run: Run) -> None:
        """Any thread may call it."""
        self._maps[run] = None
        self._delivery.wake_supervisor()
        if self.ended.reached and self._table.refusal is not None:
            run.abort(self._table.refusal)

    def cancel_maps(self) -> None:
        for run in self._maps.copy():
            run.stream.cancel()

    def stop(self, wait: bool, terminate: bool) -> None:
        """Has the thread look at the table, which is closing."""
        if terminate:
            self._terminating = True
        self._stop_requested = True
        self._delivery.wake_supervisor()
        if not wait or threading.current_thread() is self.thread:
            return
        with self._table.groups.unlocked():
            left = len(self._table.unfinished)
            while not self.ended.wait(STUCK_SECONDS if terminate else math.inf):
                left, before = len(self._table.unfinished), left
                # This may be a signal handler, whose thread holds a lock that a callback or the log needs.
                if left == before and not self._stopping_workers:
                    for slot in self._slots.all:
                        slot.kill()
                    return

    def _run(self) -> None:
        reason: BaseException = BrokenExecutor("the pool was terminated")
        try:
            while not (self._terminating or (self._table.closing and self._is_drained())):
                self._step(True)
            self._stop_workers(reason)
        except BrokenExecutor as error:
            # Without the traceback, whose frames would keep the queues.
            reason = copy_of(error)
        except BaseException as error:
            reason = with_cause(BrokenExecutor(f"the pool cannot go on: {error!r}"), error)
            log.error("%s", reason)
        finally:
            try:
                self._table.refusal, self._table.closing = self._table.refusal or reason, True
                self._stopping_workers = True
                self._slots.kill()
                self._stopping_workers = False
                self._abandon(reason)
            finally:
                self._when_ended()
                self.settled.reach()
                self.ended.reach()
            # For a map that came just before the end could be seen.
            self._abandon(reason)

    def _is_drained(self) -> bool:
        """Whether a pool that is closing has no job left. From then on it takes none."""
        if self._stop_requested:
            self._stop_requested = False
            self._table.withdraw_changing()
        if self._table.unfinished or self._maps:
            return False
        self._table.refusal = RuntimeError(SHUT_DOWN)
        return True

    def _stop_workers(self, reason: BaseException) -> None:
        end = math.inf
        if self._terminating:
            if not self._grace_seconds:
                return
            end = time.monotonic() + self._grace_seconds
            self._table.refusal = reason
            self._slots.send_sigterm()
            self._abandon(reason)
        self._stopping_workers = self._requests.exit_expected = True
        self._slots.send_exit()
        # An initializer, or a thread that a job left behind, may still wait for an answer.
        while any(slot.process is not None for slot in self._slots.all):
            if self._terminating if end == math.inf else time.monotonic() >= end:
                return
            self._step(False, end - time.monotonic())

    def _abandon(self, reason: BaseException) -> None:
        self._table.abandon(reason)
        while self._maps:
            self._maps.popitem()[0].abort(reason)

    def _step(self, replace: bool, seconds: float = math.inf) -> None:
        """Handles a message, or waits up to `seconds` for anything to happen."""
        results, table = self._results, self._table
        if self._maps:
            seconds = min(seconds, self._advance_maps())
            if table.closing and not self._maps:
                seconds = 0
        awake = 0 if self._requests.exit_expected or green_threads.in_use() else min(seconds, AWAKE_SECONDS)
        if message := results.peek(awake, False):
            self._receive(message)
            del message
            if self._delivery.short_way_wanted and not (table.watched or table.closing or self._maps):
                self._stand_by()
            if time.monotonic() < self._next_look:
                return
            seconds = 0
        self._watch_workers(replace, seconds - awake)

    def _watch_workers(self, replace: bool, seconds: float) -> None:
        """Sleeps until a message comes or a worker ends, for `seconds` at most, and deals with the ends."""
        results, table = self._results, self._table
        if replace:
            seconds = min(seconds, self._replacer.fill_vacancies())
            if table.closing and not table.unfinished and not self._maps:
                seconds = 0
        if seconds > 0:
            seconds = 0 if results.announce_sleep() is None else min(seconds, free_idle_memory())
        seconds = max(min(seconds, self._slots.seconds_to_next_look()), 0)
        for slot, exitcode in self._slots.ended(results.poll(self._slots.exit_descriptors(), seconds)):
            # Whatever it finished is in the queue by now.
            for _ in range(results.backlog()):
                if message := results.peek(AWAKE_SECONDS if results.backlog() else 0, False):
                    self._receive(message)
            self._replacer.worker_ended(slot, exitcode, replace)
            self._requests.exit_expected = any(other.leaving for other in self._slots.all) or not replace
        if replace and not self._terminating:
            self._replacer.fill_vacancies()
        self._next_look = time.monotonic() + _LOOK_SECONDS

    def _stand_by(self) -> None:
        def pause() -> bool:
            if self._maps or self._table.closing or self._requests.exit_expected:
                return True
            return bool(self._results.poll(exits, _LOOK_SECONDS)) or len(exits) < len(self._slots.all)

        exits = self._slots.exit_descriptors()
        # Whoever rang the doorbell before has also sent a message.
        self._results.poll((), 0)
        self._delivery.stand_by(pause)

    def _advance_maps(self) -> float:
        now, seconds = time.monotonic(), math.inf
        for run in self._maps.copy():
            if (due := run.advance(self._workers, now)) is not None:
                seconds = min(seconds, due)
                continue
            del self._maps[run]
            if run.stream.waiting():
                self._maps[run], seconds = None, 0
        return seconds

    def _receive(self, message: Message) -> None:
        number, kind = divmod(message[0], KINDS)
        if kind in (RESULT, FAILURE):
            if job := self._table.unfinished.get(number):
                self._table.finish(job, job.outcome or load_outcome(message, kind == FAILURE))
        elif kind == REQUEST:
            self._requests.handle(number, message)
        elif kind != WAKE and (batch := self._workers.batches.get(number)):
            value, error = load_outcome(message, kind == CALL_FAILURE)
            if kind == LOGGED:
                batch.take_log(value)
            else:
                batch.take([value] if error is None else Failed(error))
        self._results.pop(message)
