"""What runs in a worker process.

Its queue gives it envelopes, and `None` to end. To the owner it sends `(ticket, succeeded, outcome)` for a
job, and `(0, name, arguments)` for anything else.
"""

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

from .. import _sync
from .._descriptor import Descriptor
from .._native import Queue
from . import cpus, lifeline
from .failure import annotate, pack_failure, unpack_failure
from .jobs import Identity, Order, Signal
from .lending import Wait
from .lookout import Lookout
from .registry import Call, Payload, Registry
from .tickets import Tickets

# Jobs run on top of a waiting one only while its stack has fewer frames than this.
_DEEPEST_STACK = 300


@dataclass(frozen=True)
class Outfit:
    """What every worker of a pool starts with."""

    pool_id: str
    results: Queue[Any]
    tickets: Tickets
    lookout: Lookout
    registry: Registry
    compute_cpus: frozenset[int]
    io_cpus: frozenset[int]
    initializer: Callable[[], object] | None


class Worker:
    """A worker's side of its pool."""

    def __init__(self, outfit: Outfit, number: int, io: int | None) -> None:
        self.outfit = outfit
        self.pid = os.getpid()
        self._number = number
        self._io = io
        self._replies: Queue[Any] | None = None
        self._asking = threading.Lock()
        self._running: list[int] = []

    def serve(self, jobs: Queue[Any]) -> None:
        claim, lookout, number = self.outfit.tickets.claim, self.outfit.lookout, self._number
        while job := lookout.next_job(jobs, number) if self._io is None else jobs._get_as(number):
            if claim(job[0]):
                self._run(*job)
            # Its arrays must not stay in use while this worker is idle.
            del job

    def run_job(self, order: Order, call: Call, serial: bool) -> None:
        if order.signals:
            _sync.before_wait = self.help
        ticket = self._ask("run_job", order, None if serial else self.outfit.registry.pack(call))
        if serial and ticket:
            self._run(ticket, order.collect_result, None, call)

    def help(self, signal: Signal, end: float = math.inf) -> None:
        """Runs the jobs that `signal` waits for and that have not started, as no other worker may be free."""
        if _stack_is_deep():
            with ThreadPoolExecutor(1) as fresh_stack:
                fresh_stack.submit(self._borrow_jobs, signal, end).result()
        else:
            self._borrow_jobs(signal, end)

    def _borrow_jobs(self, signal: Signal, end: float) -> None:
        while self.pid == os.getpid() and not signal.wait(0) and time.monotonic() < end:
            lent = self._ask("lend", Wait(signal._identity, self._io, tuple(self._running)))
            if lent is None:
                return
            io, job = lent
            own_cpus = frozenset(os.sched_getaffinity(0))
            cpus.pin(self.outfit.compute_cpus if io is None else self.outfit.io_cpus)
            self._run(*job)
            cpus.pin(own_cpus)

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        return [unpack_failure(failure) for failure in self._ask("failures", identities)]

    def tell(self, name: str, *arguments: object) -> None:
        self.outfit.results.put((0, name, (self._number, *arguments)))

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

    def _load(self, ticket: int, payload: Payload | None) -> Call:
        try:
            return self.outfit.registry.unpack(payload or self._ask("payload", ticket))
        except Exception as error:
            annotate(error, "The worker could not load the job's function or arguments.")
            raise

    def _run(self, ticket: int, wanted: bool, payload: Payload | None, call: Call | None = None) -> None:
        put = self.outfit.results._put_tagged
        self._running.append(ticket)
        try:
            function, args, kwargs = call or self._load(ticket, payload)
            value = function(*args, **kwargs)
            put((ticket, True, value if wanted else None), ticket)
        except BaseException as error:
            if self.pid != os.getpid():
                raise  # The job has forked, and this is its child leaving.
            try:
                put((ticket, False, pack_failure(error)), ticket)
            except Exception as obstacle:  # Such as no stack, memory or descriptors left.
                summary = f"{type(error).__name__} (sending it raised {type(obstacle).__name__})"
                put((ticket, False, (None, summary, summary)), ticket)
        finally:
            self._running.remove(ticket)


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


def main(outfit: Outfit, number: int, io: int | None, jobs: Queue[Any], owner: Descriptor) -> None:
    global _current
    lifeline.hold(owner)
    # Ctrl-C reaches the whole process group, and is the owner's to answer. Programs that a job starts
    # would inherit SIG_IGN.
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.set_wakeup_fd(-1)
    _current = worker = Worker(outfit, number, io)
    try:
        cpus.pin(outfit.compute_cpus if io is None else outfit.io_cpus)
        if outfit.initializer is not None:
            outfit.initializer()
        worker.tell("ready")
        worker.serve(jobs)
    except Exception as error:
        worker.tell("broken", pack_failure(error))
