"""What runs in a worker process."""

import functools
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ... import _sync
from ..._descriptor import Descriptor
from ..._native import Queue
from ..._pickling import dumps
from ..common import batches, cpus, green_threads
from ..common.claims import Claims
from ..common.failure import Substitute, annotate, pack_failure, unpack_failure
from ..common.messages import (
    BATCH,
    CALL,
    CALL_FAILURE,
    CALL_ONLY,
    CALL_RESULT,
    EXIT,
    FAILURE,
    KINDS,
    LOGGED,
    REQUEST,
    RESULT,
    JobQueue,
    ResultQueue,
)
from ..common.payloads import Call, Packer, Payload
from ..common.shared_file import SharedFile
from ..jobs.job import Identity, Options, Tracker
from ..jobs.nested_waits import Wait
from . import owner_death

# Jobs run on top of a waiting one only while its stack has fewer frames than this.
_DEEPEST_STACK = 300


@dataclass(frozen=True)
class Settings:
    """How the workers of a pool behave."""

    initializer: Callable[[], object] | None = None
    # `None` leaves a worker on the CPUs that it inherits.
    compute_cpus: frozenset[int] | None = None
    io_cpus: frozenset[int] | None = None
    # How many jobs a worker runs before it makes way for a new one.
    most_jobs: float = math.inf
    # Otherwise Ctrl-C and `sys.exit` end a worker, and not just its job.
    catches_everything: bool = True
    unpicklable: Substitute | None = None


@dataclass(frozen=True)
class Setup:
    """What every worker of a pool starts with."""

    pool_id: str
    settings: Settings
    results: ResultQueue
    claims: Claims
    shared: SharedFile
    packer: Packer


class Worker:
    """A worker's side of its pool."""

    def __init__(self, setup: Setup, index: int, io: int | None) -> None:
        self.pool_id = setup.pool_id
        self.pid = os.getpid()
        self._setup = setup
        self._index = index
        self._io = io
        self._send = setup.results.send
        self._caught = BaseException if setup.settings.catches_everything else Exception
        self._by_value = setup.packer.by_value
        self._dump: Callable[[object], Payload] = dumps
        if self._by_value or setup.settings.unpicklable:
            self._dump = self._dump_by_settings
        self._replies: Queue[Any] | None = None
        self._asking = threading.Lock()
        self._running: list[int] = []

    def serve(self, jobs: JobQueue) -> None:
        claim, jobs_left = self._setup.claims.claim, self._setup.settings.most_jobs
        while jobs_left:
            tag, data, attachments = jobs.next_message(self._index)
            number, kind = divmod(tag, KINDS)
            if kind == EXIT:
                return
            if claim(number):
                self._run(
                    number,
                    kind,
                    attachments if isinstance(attachments, BaseException) else (data, attachments),
                )
                jobs_left -= 1
            # Its arrays must not stay in use while this worker is idle.
            del data, attachments
        self.tell("leaving")

    def run_job(self, options: Options, call: Call, serial: bool) -> None:
        if options.trackers:
            _sync.before_wait = self.run_awaited_jobs
        number = self._ask("run_job", options, None if serial else self._setup.packer.pack_call(call))
        if serial and number:
            self._run(number, CALL if options.collect_result else CALL_ONLY, (b"", []), call)

    def wait_for(self, tracker: Tracker, seconds: float, end: float) -> bool:
        if seconds:
            self.run_awaited_jobs(tracker, end)
        return tracker.wait(seconds)

    def run_awaited_jobs(self, tracker: Tracker, end: float = math.inf) -> None:
        """Runs the jobs that carry `tracker` and have not started, as no other worker may be free."""
        if _stack_is_deep():
            with ThreadPoolExecutor(1) as fresh_stack:
                fresh_stack.submit(self._run_awaited_jobs, tracker, end).result()
        else:
            self._run_awaited_jobs(tracker, end)

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        return [unpack_failure(failure) for failure in self._ask("failures", identities)]

    def tell(self, name: str, *arguments: object) -> None:
        self._send(self._index * KINDS + REQUEST, *dumps((name, arguments)))
        self._setup.results.ring()

    def pin(self, io: int | None) -> None:
        settings = self._setup.settings
        if allowed := settings.compute_cpus if io is None else settings.io_cpus:
            cpus.pin(allowed)

    def _run_awaited_jobs(self, tracker: Tracker, end: float) -> None:
        while self.pid == os.getpid() and not tracker.wait(0) and time.monotonic() < end:
            assigned = self._ask("awaited_job", Wait(tracker._identity, self._io, tuple(self._running)))
            if assigned is None:
                return
            io, number, kind = assigned
            own_cpus = frozenset(os.sched_getaffinity(0))
            self.pin(io)
            self._run(number, kind, (b"", []))
            cpus.pin(own_cpus)

    def _ask(self, name: str, *arguments: object) -> Any:
        with self._asking:
            # If a signal handler raises in the wait, the late reply must not meet the next question.
            replies, self._replies = self._replies, None
            if replies is None:
                replies = Queue()
                self.tell("reply_through", replies)
            self.tell("ask", name, arguments)
            succeeded, reply = replies.get()
            self._replies = replies
        if not succeeded:
            raise unpack_failure(reply) from None
        return reply

    def _load(self, number: int, payload: Payload | BaseException, is_call: bool = False) -> Any:
        """An empty payload stands for one that the owner kept."""
        try:
            if isinstance(payload, BaseException):
                raise payload
            unpack = self._setup.packer.unpack_call if is_call else self._setup.packer.unpack
            return unpack(payload if payload[0] else self._ask("payload", number))
        except Exception as error:
            annotate(error, "The worker could not load the job's function or arguments.")
            raise

    def _run(
        self, number: int, kind: int, payload: Payload | BaseException, call: Call | None = None
    ) -> None:
        self._running.append(number)
        try:
            if kind == BATCH:
                value = self._run_batch(number, self._load(number, payload))
            else:
                function, args, kwargs = call or self._load(number, payload, True)
                value = function(*args, **kwargs)
            self._send(number * KINDS + RESULT, *self._dump(None if kind == CALL_ONLY else value))
        except self._caught as error:
            self._send_failure(number * KINDS + FAILURE, error)
        finally:
            self._running.remove(number)

    def _run_batch(self, number: int, batch: batches.Batch) -> tuple[float, float, object]:
        """Returns the seconds for loading its function and for its calls, and the rest of the log."""
        began, key, tag = time.perf_counter(), batches.log_key(number), number * KINDS
        log = batches.log_of(self._setup.shared, self._index)
        packed_function, items, spread = batch
        function, items = self._load(number, packed_function), list(items)
        load = functools.partial(self._load, number)
        loaded = time.perf_counter()
        log.begin(key, len(items))
        while True:
            try:
                if (unlogged := log.run(function, items, spread, load, self._dump)) is None:
                    return loaded - began, time.perf_counter() - loaded, log.read(key)
                self._send_log(tag, log.read(key))
                self._send(tag + CALL_RESULT, *unlogged)
            except self._caught as error:
                if self.pid == os.getpid():
                    self._send_log(tag, log.read(key))
                self._send_failure(tag + CALL_FAILURE, error)
            log.clear()

    def _send_log(self, tag: int, logged: tuple[int, bytes] | None) -> None:
        if logged is not None and logged[1]:
            self._send(tag + LOGGED, *dumps(logged))

    def _dump_by_settings(self, value: object) -> Payload:
        try:
            return dumps(value, None, self._by_value)
        except Exception as error:
            if (substitute := self._setup.settings.unpicklable) is None:
                raise
            raise substitute(error, value) from error

    def _send_failure(self, tag: int, error: BaseException) -> None:
        if self.pid != os.getpid():
            raise error  # The job has forked, and this is its child leaving.
        try:
            self._send(tag, *dumps(pack_failure(error, self._by_value, self._setup.settings.unpicklable)))
        except Exception as obstacle:  # Such as no stack, memory or descriptors left.
            summary = f"{type(error).__name__} (sending it raised {type(obstacle).__name__})"
            self._send(tag, *dumps((None, summary, summary)))


def _stack_is_deep() -> bool:
    try:
        sys._getframe(min(_DEEPEST_STACK, sys.getrecursionlimit() // 2))
    except ValueError:
        return False
    return True


_current: Worker | None = None


def current() -> Worker | None:
    """This process, if it is a worker."""
    return _current if _current is not None and _current.pid == os.getpid() else None


def main(setup: Setup, index: int, io: int | None, jobs: JobQueue, owner: Descriptor) -> None:
    global _current
    green_threads.drop_inherited()
    owner_death.die_at_end_of(owner)
    if setup.settings.catches_everything:
        # Ctrl-C reaches the whole process group, and is the owner's to answer. Programs that a job starts
        # would inherit SIG_IGN.
        signal.signal(signal.SIGINT, lambda *_: None)
    signal.set_wakeup_fd(-1)
    _current = worker = Worker(setup, index, io)
    try:
        worker.pin(io)
        if setup.settings.initializer is not None:
            setup.settings.initializer()
        worker.tell("ready")
        worker.serve(jobs)
    except Exception as error:
        worker.tell("broken", pack_failure(error))
