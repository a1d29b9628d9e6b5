"""The owner's thread, which receives what the workers send and watches for their ends."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

from .._native import Queue, free_idle_memory
from .._pickling import loads
from .common import green_threads
from .common.failure import PackedFailure, annotate, copy_of, log, pack_failure, unpack_failure, with_cause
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
)
from .common.payloads import Payload
from .delivery import STUCK_SECONDS, Delivery, Latch
from .dispatch import call_kind
from .jobs.job import Identity, Job, Options, Outcome
from .jobs.nested_waits import Wait
from .jobs.table import SHUT_DOWN
from .mapping.batching import Run, Workers
from .mapping.stream import Failed
from .processes.replacement import Replacer
from .processes.slots import Slots

# How often it looks at the workers while messages keep coming, and at the callers while it stands by.
_LOOK_SECONDS = 0.02


class Milestone:
    """Something that happens once, and that any number of threads can wait for."""

    def __init__(self) -> None:
        self.reached = False
        self._latches: set[Latch] = set()

    def reach(self) -> None:
        self.reached = True
        for latch in tuple(self._latches):
            latch.open()

    def wait(self, seconds: float = math.inf) -> bool:
        self._latches.add(latch := Latch())
        try:
            return self.reached or latch.wait(seconds)
        finally:
            self._latches.discard(latch)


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
        # Every worker is ready, or none ever will be.
        self.settled = Milestone()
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
        self._maps: dict[Run, None] = {}
        self._terminating = False
        self._stop_requested = False
        self._stopping_workers = False
        # A worker is about to exit, which only a wait in `poll` sees at once.
        self._expects_exit = False
        self._next_look = 0.0

    def advance_map(self, run: Run) -> None:
        """Any thread may call it."""
        self._maps[run] = None
        self._delivery.wake_supervisor()
        if self.ended.reached and self._table.refusal is not None:
            run.abort(self._table.refusal)

    def cancel_maps(self) -> None:
        for run in tuple(self._maps):
            run.stream.cancel()

    def stop(self, wait: bool, terminate: bool) -> None:
        """Has the thread look at the table, which is closing."""
        self._terminating |= terminate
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
        self._stopping_workers = self._expects_exit = True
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
        awake = 0 if self._expects_exit or green_threads.in_use() else min(seconds, AWAKE_SECONDS)
        if message := results.peek(awake, False):
            self._receive(message)
            del message
            if self._delivery.short_way_wanted and not (table.watched or table.closing or self._maps):
                self._stand_by()
            if time.monotonic() < self._next_look:
                return
            seconds = 0
        if replace:
            seconds = min(seconds - awake, self._replacer.fill_vacancies())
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
            self._expects_exit = any(other.leaving for other in self._slots.all) or not replace
        if replace and not self._terminating:
            self._replacer.fill_vacancies()
        self._next_look = time.monotonic() + _LOOK_SECONDS

    def _stand_by(self) -> None:
        exits = self._slots.exit_descriptors()
        if self._expects_exit or len(exits) < len(self._slots.all):
            return
        # Whoever rang the doorbell before has also sent a message.
        self._results.poll((), 0)
        self._delivery.stand_by(
            lambda: bool(self._maps or self._table.closing or self._results.poll(exits, _LOOK_SECONDS))
        )

    def _advance_maps(self) -> float:
        now, seconds = time.monotonic(), math.inf
        for run in tuple(self._maps):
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
                self._table.finish(job, job.outcome or _load_outcome(message, kind == FAILURE))
        elif kind == REQUEST:
            self._handle_request(number, message)
        elif kind != WAKE and (batch := self._workers.batches.get(number)):
            value, error = _load_outcome(message, kind == CALL_FAILURE)
            if kind == LOGGED:
                batch.take_log(value)
            else:
                batch.take([value] if error is None else Failed(error))
        self._results.pop(message)

    def _handle_request(self, index: int, message: Message) -> None:
        request, error = _load_outcome(message, False)
        try:
            if error is None:
                getattr(self, f"_on_{request[0]}")(index, *request[1])
                return
        except OSError as obstacle:
            error = obstacle
        # A limit was reached, and the worker would wait for ever for its answer.
        self._replacer.give_up_on(self._slots.all[index], error)

    def _on_ready(self, index: int) -> None:
        self._slots.all[index].ready = True
        if not self.settled.reached and all(slot.ready for slot in self._slots.all):
            self.settled.reach()

    def _on_leaving(self, index: int) -> None:
        self._slots.all[index].leaving = self._expects_exit = True

    def _on_broken(self, index: int, failure: PackedFailure) -> None:
        stage = "take jobs" if self._slots.all[index].ready else "start"
        raise BrokenExecutor(f"a worker cannot {stage}: {failure[1]}") from unpack_failure(failure)

    def _on_reply_through(self, index: int, replies: Queue[Any]) -> None:
        self._slots.all[index].replies = replies

    def _on_ask(self, index: int, name: str, arguments: tuple[Any, ...]) -> None:
        if (replies := self._slots.all[index].replies) is None:
            return
        try:
            replies.put((True, getattr(self, f"_answer_{name}")(index, *arguments)))
        except Exception as error:
            replies.put((False, pack_failure(error)))

    def _answer_run_job(self, index: int, options: Options, payload: Payload | None) -> int:
        """Without a payload the worker runs the job itself, if it gets a number."""
        job = Job(options, index if payload is None else None)
        if payload is None:
            self._table.enter(job, None, from_a_job=True)
        else:
            self.dispatcher.enqueue(job, payload, from_a_job=True)
        return job.number

    def _answer_payload(self, _index: int, number: int) -> Payload | None:
        return self._table.unfinished[number].payload

    def _answer_awaited_job(self, index: int, wait: Wait) -> object:
        job = self._table.assign(index, wait)
        return job and (job.options.io, job.number, call_kind(job))

    def _answer_failures(self, _index: int, identities: list[Identity]) -> list[PackedFailure]:
        return [pack_failure(error) for error in self._table.groups.failures(identities)]


def _load_outcome(message: Message, failed: bool) -> Outcome:
    _, data, attachments = message
    if isinstance(attachments, BaseException):
        return None, annotate(attachments, "The job's result could not be received.")
    try:
        value = loads(data, attachments)
        return (None, unpack_failure(value)) if failed else (value, None)
    except BaseException as error:  # Loading can raise anything.
        return None, annotate(error, "The job's result could not be loaded.")
