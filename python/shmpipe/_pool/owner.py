"""A pool in the process that made it."""

import multiprocessing
import os
import sys
import threading
from bdb import BdbQuit
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from multiprocessing import util
from typing import Any

from .._native import Queue
from .books import Books
from .crew import Crew
from .future import JobFuture
from .jobs import OWNER, Identity, Job, Order, Signal
from .lookout import Lookout
from .registry import Call, Registry
from .supervisor import Supervisor
from .worker import Outfit

# The owner's pid and the id of the pool whose serial job this thread is in.
serial_job = ContextVar("serial_job", default=(0, ""))
_ANONYMOUS = Order()


@dataclass(frozen=True)
class Plan:
    """The arguments of `Pool`, checked."""

    workers: int
    io_workers: int
    start_method: str
    compute_cpus: frozenset[int]
    io_cpus: frozenset[int]
    initializer: Callable[[], object] | None
    serial: bool


class Owner:
    def __init__(self, pool_id: str, plan: Plan) -> None:
        self.pid = os.getpid()
        self.plan = plan
        self.books = Books()
        self._pool_id = pool_id
        self._registered: list[object] = []
        self._registry = Registry()
        self._supervisor: Supervisor | None = None
        self._started = False
        # Reentrant, as a serial pool's initializer may start jobs.
        self._starting = threading.RLock()

    def register(self, objects: list[object]) -> None:
        with self._starting:
            if self._started:
                raise RuntimeError("objects must be registered before the workers start, at the first job")
            self._registered += objects

    def start(self) -> Supervisor | None:
        """Starts the workers, unless that has been done. A serial pool has none, nor has one that ended."""
        with self._starting:
            if not self._started:
                self.books.check_open()
                self._started = True
                try:
                    self._launch()
                except BaseException:
                    self._started = self._supervisor is not None
                    raise
            return self._supervisor

    def _launch(self) -> None:
        plan = self.plan
        if plan.serial:
            if plan.initializer is not None:
                plan.initializer()
            return
        self._registry, results = Registry(*self._registered), Queue[Any]()
        outfit = Outfit(
            self._pool_id,
            results,
            self.books.tickets,
            Lookout(),
            self._registry,
            plan.compute_cpus,
            plan.io_cpus,
            plan.initializer,
        )
        crew = Crew(multiprocessing.get_context(plan.start_method), outfit, plan.workers, plan.io_workers)
        # It runs before multiprocessing joins its children.
        at_exit = util.Finalize(None, self._finish_up_at_exit, exitpriority=20)

        def when_ended() -> None:
            at_exit.cancel()
            # With it go the queues, and the arrays of any jobs that are left in them.
            self._supervisor = None

        supervisor = Supervisor(self.books, crew, results, when_ended)
        supervisor.start()
        self._supervisor = supervisor

    def run_job(self, order: Order, call: Call, serial: bool) -> None:
        if order.io is not None and order.io >= self.plan.io_workers:
            raise ValueError(f"the pool has no I/O worker {order.io}: it has {self.plan.io_workers}")
        supervisor = None if serial and not self.plan.serial else self._supervisor or self.start()
        if supervisor is None:
            self._run_here(Job(order), call)
        else:
            supervisor.enqueue(Job(order), self._registry.pack(call))

    def submit(self, call: Call) -> JobFuture[Any]:
        supervisor, job = self._supervisor or self.start(), Job(_ANONYMOUS)
        future: JobFuture[Any] = JobFuture(self.books, job)
        job.future = future
        if supervisor is None:
            self._run_here(job, call)
            return future
        try:
            payload = self._registry.pack(call)
        except Exception as error:
            self.books.check_open()
            future.set_exception(error)
        else:
            supervisor.enqueue(job, payload)
        return future

    def _run_here(self, job: Job, call: Call) -> None:
        function, args, kwargs = call
        job.host, here, outer = OWNER, (self.pid, self._pool_id), serial_job.get()
        try:
            if self.books.enter(job, None, from_a_job=outer == here):
                serial_job.set(here)
                self.books.finish(job.ticket, function(*args, **kwargs))
        except BaseException as error:
            self.books.finish(job.ticket, error=error)
            # A job that the books refused has no ticket. BdbQuit is a debugger's way out.
            if not job.ticket or isinstance(error, KeyboardInterrupt | BdbQuit):
                raise
        finally:
            serial_job.set(outer)

    def help(self, signal: Signal, end: float) -> None:
        """The owner is no worker, so it leaves jobs to those."""

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        return self.books.failures(identities)

    def stop(self, wait: bool, terminate: bool = False) -> None:
        with self._starting:
            self.books.closing = True
        if supervisor := self._supervisor:
            supervisor.stop(wait, terminate)

    def finish_up(self, interrupted: bool) -> None:
        """Waits for the last job. After Ctrl-C, which workers ignore, it kills them instead."""
        try:
            self.stop(wait=True, terminate=interrupted)
        except KeyboardInterrupt:
            self.stop(wait=True, terminate=True)
            raise

    def _finish_up_at_exit(self) -> None:
        self.finish_up(isinstance(getattr(sys, "last_value", None), KeyboardInterrupt))
