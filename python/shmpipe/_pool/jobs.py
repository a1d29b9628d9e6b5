"""The entries in the books: jobs, the waits for them, and the events and counters that they carry."""

import contextlib
import threading
from collections import OrderedDict
from concurrent.futures import Future
from typing import Any, NamedTuple

from .._native import Counter, Event
from .registry import Payload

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
        self.marks: tuple[Mark, ...] = ()
        self.waiters: tuple[Waiter, ...] = ()
        self.value: Any = None
        self.error: BaseException | None = None

    def envelope(self, payload: Payload | None) -> Envelope:
        return self.ticket, self.future is not None or self.order.collect_result, payload


class Waiter:
    """A wait for several jobs. Its latch opens when the last of them ends."""

    def __init__(self, jobs: list[Job]) -> None:
        self.jobs = jobs
        self.left = 0
        self.latch = threading.Lock()
        self.latch.acquire()


class Mark:
    """An event or a counter, and the jobs that carry it."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        # Unlike a dict, it finds its first item at once however many were removed.
        self.unfinished: OrderedDict[int, Job] = OrderedDict()
        self.failures: list[BaseException] = []
        self.reported = 0
        # It can cost a descriptor, so a mark that stays only for its failures lets go of it.
        self._signal: Signal | None = None

    def begin(self, job: Job, signal: Signal) -> None:
        del self.failures[: self.reported]
        self.reported = 0
        show = signal.increment if isinstance(signal, Counter) else signal.clear
        # Python raises KeyboardInterrupt only after a call, so it cannot part these two.
        self._signal, self.unfinished[job.ticket] = signal, job
        show()

    def end(self, job: Job) -> None:
        signal = self._signal
        if signal is None or self.unfinished.pop(job.ticket, None) is None:
            return
        if job.error is not None:
            self.failures.append(job.error)
        if not self.unfinished:
            self._signal = None
        if isinstance(signal, Counter):
            with contextlib.suppress(ValueError):  # Somebody else has counted it down.
                signal.decrement()
        elif not self.unfinished:
            signal.set()
