"""A pool in the process that made it."""

import os
import sys
import threading
import weakref
from bdb import BdbQuit
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from multiprocessing import util
from multiprocessing.process import BaseProcess

from .._native import Queue
from .common import batches
from .common.messages import JobQueue, ResultQueue
from .common.payloads import Call, Packer, Payload
from .common.shared_file import SharedFile
from .delivery import Delivery
from .dispatch import Dispatcher
from .jobs.job import ANONYMOUS, OWNER, Identity, Job, Options, Outcome, Tracker
from .jobs.table import SHUT_DOWN, JobTable
from .mapping.batching import Run, Workers
from .mapping.stream import Stream
from .processes.slots import ProcessFactory, Slot, Slots
from .processes.worker import Settings, Setup
from .supervisor import Supervisor

# A queue keeps receipts for this many takers.
MOST_WORKERS = 1 << 14
# The owner's pid and the id of the pool whose serial job this thread is in.
serial_job = ContextVar("serial_job", default=(0, ""))


@dataclass(frozen=True)
class Plan:
    """The arguments of a pool, checked."""

    workers: int
    make_process: ProcessFactory
    settings: Settings
    io_workers: int = 0
    serial: bool = False
    # Whether ordinary arrays never arrive in shared memory.
    by_value: bool = False
    # See `Supervisor`.
    grace_seconds: float = 0
    finishes_at_exit: bool = True
    # The pool keeps its workers' processes here.
    processes: list[BaseProcess] = field(default_factory=list)


class Owner:
    def __init__(self, plan: Plan) -> None:
        self.id = os.urandom(16).hex()
        self.pid = os.getpid()
        self.plan = plan
        self.table = JobTable()
        self.delivery = Delivery(self.table)
        self.packer = Packer(plan.by_value)
        self._registered: list[object] = []
        self._supervisor: Supervisor | None = None
        self._started = self._launching = self._terminated = False
        # Reentrant, as a serial pool's initializer may start jobs, and a signal handler may stop the pool.
        self._starting = threading.RLock()

    def register(self, objects: list[object]) -> None:
        with self._starting:
            if self._started:
                raise RuntimeError("objects must be registered before the workers start, at the first job")
            self._registered += objects

    def start(self) -> Supervisor | None:
        """Starts the workers, unless that has been done. A serial pool has none, nor has one that ended."""
        with self._starting:
            if self._launching:
                raise RuntimeError("a signal handler or finalizer cannot use a pool while its workers start")
            if not self._started:
                self.table.check_open()
                try:
                    self._started, self._launching = True, not self.plan.serial
                    self._launch()
                except BaseException:
                    self._started = self._supervisor is not None
                    raise
                finally:
                    self._launching = False
                    if self.table.closing:
                        self.stop(False, self._terminated)
            return self._supervisor

    def run_job(self, options: Options, call: Call, serial: bool) -> None:
        if options.io is not None and options.io >= self.plan.io_workers:
            raise ValueError(f"the pool has no I/O worker {options.io}: it has {self.plan.io_workers}")
        supervisor = None if serial and not self.plan.serial else self._supervisor or self.start()
        if supervisor is None:
            self._run_here(Job(options, OWNER), call)
        else:
            supervisor.dispatcher.enqueue(Job(options), self.packer.pack_call(call))

    def submit(
        self, call: Call, on_end: Callable[[Outcome], None] | None = None, from_a_job: bool = False
    ) -> Job:
        """Starts a job with no id. One that cannot be pickled gets an outcome at once, and no number."""
        supervisor, job = self._supervisor or self.start(), Job()
        if supervisor is None:
            self._run_here(job := Job(host=OWNER), call)
            return job
        try:
            payload = self.packer.pack_call(call)
        except Exception as error:
            self.table.check_open(from_a_job)
            job.outcome = None, error
            return job
        job.on_end = on_end
        supervisor.dispatcher.enqueue(job, payload, from_a_job)
        if on_end is not None:
            self.delivery.watch(job)
        return job

    def map(
        self, function: object, spread: bool, ordered: bool = True, largest: int = batches.MOST_CALLS
    ) -> Run:
        """A map with no items yet. Whoever adds them must keep it. They run even after a shutdown."""
        if self._supervisor is None:
            self.start()
        self.table.check_open()

        packed: Payload | Exception
        try:
            packed = self.packer.pack(function, True)
        except Exception as error:
            packed = error
        stream = Stream(self.packer, spread, lambda: self._advance(weak_run()))
        run = Run(stream, packed, ordered, largest)
        weak_run = weakref.ref(run)
        return run

    def wait_for(self, tracker: Tracker, seconds: float, end: float) -> bool:
        with self.table.groups.unlocked():
            return tracker.wait(seconds)

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        return self.table.groups.failures(identities)

    def cancel_futures(self) -> None:
        if supervisor := self._supervisor:
            supervisor.cancel_maps()
        for job in self.table.unfinished.copy().values():
            if job.options is ANONYMOUS:
                self.delivery.withdraw(job)

    def close(self) -> None:
        """Takes no more jobs. It never waits, so a finalizer may call it."""
        self.table.closing = True
        self.delivery.wake_supervisor()

    def stop(self, wait: bool, terminate: bool = False) -> None:
        self.table.closing = True
        if terminate:
            self._terminated = True
        with self._starting:
            supervisor = self._supervisor
        if supervisor is not None:
            # A serial job would wait for itself, and a finalizer for a thread that has been stopped.
            stuck = sys.is_finalizing() or (not terminate and serial_job.get() == (self.pid, self.id))
            supervisor.stop(wait and not stuck, terminate)

    def join(self) -> None:
        """Waits until the pool has ended, which another call must bring about."""
        if self.pid != os.getpid():
            raise RuntimeError("only the process that made a pool can wait for its end")
        if (
            supervisor := self._supervisor
        ) is not None and threading.current_thread() is not supervisor.thread:
            supervisor.ended.wait()

    def finish_up(self, interrupted: bool) -> None:
        """Waits for the last job. After Ctrl-C, which workers ignore, it kills them instead."""
        try:
            self.stop(wait=True, terminate=interrupted)
        except KeyboardInterrupt:
            self.stop(wait=True, terminate=True)
            raise

    def _launch(self) -> None:
        plan = self.plan
        if plan.serial:
            if plan.settings.initializer is not None:
                plan.settings.initializer()
            return
        if sys.is_finalizing():
            raise RuntimeError("cannot start a pool's workers after the interpreter has stopped its threads")
        self.packer = Packer(plan.by_value, *self._registered)
        # After the compute workers' logs comes one word for each queue.
        kinds: list[int | None] = [*[None] * plan.workers, *range(plan.io_workers)]
        first_word = plan.workers * batches.LOG_WORDS
        shared = SharedFile(first_word + 2 + plan.io_workers)
        results = ResultQueue.create(shared, first_word)
        queues = {
            io: JobQueue(Queue(), shared, word)
            for word, io in enumerate(dict.fromkeys(kinds), first_word + 1)
        }
        for queue in (results, *queues.values()):
            # A process's first use of a queue opens a descriptor, and later there may be none to spare.
            queue.take_receipt(0)
        setup = Setup(self.id, plan.settings, results, self.table.claims, shared, self.packer)
        all_slots = [Slot(index, io, queues[io]) for index, io in enumerate(kinds)]
        slots = Slots(all_slots, setup, plan.make_process, plan.processes)
        logs = [batches.log_of(shared, index) for index in range(plan.workers)]
        workers = Workers(plan.workers, self.table, Dispatcher(self.delivery, queues), logs, {})
        # It runs before multiprocessing joins its children.
        at_exit = util.Finalize(None, self._at_exit, exitpriority=20 if plan.finishes_at_exit else 15)

        def when_ended() -> None:
            at_exit.cancel()
            # With them go the queues, and the arrays of any jobs that are left in them.
            self._supervisor = self.delivery.results = None

        supervisor = None
        try:
            slots.start()
            # Not earlier: it is in a cycle until its thread has run, which would keep the descriptors open.
            supervisor = Supervisor(self.delivery, results, slots, workers, plan.grace_seconds, when_ended)
            self._supervisor, self.delivery.results = supervisor, results
            supervisor.thread.start()
        except BaseException:
            if supervisor is None or supervisor.thread not in threading.enumerate():
                slots.kill()
                when_ended()
            raise

    def _advance(self, run: Run | None) -> None:
        supervisor = self._supervisor
        if run is None or self.pid != os.getpid():
            return
        if supervisor is not None:
            supervisor.advance_map(run)
        else:
            run.abort(self.table.refusal or RuntimeError(SHUT_DOWN))

    def _run_here(self, job: Job, call: Call) -> None:
        function, args, kwargs = call
        here, outer = (self.pid, self.id), serial_job.get()
        try:
            if self.table.enter(job, None, from_a_job=outer == here):
                serial_job.set(here)
                self.table.finish(job, (function(*args, **kwargs), None))
        except BaseException as error:
            if not job.number:
                self.table.withdraw(job)
                raise
            self.table.finish(job, (None, error))
            # BdbQuit is a debugger's way out.
            if isinstance(error, KeyboardInterrupt | BdbQuit):
                raise
        finally:
            serial_job.set(outer)
            if self.table.closing:
                self.delivery.wake_supervisor()

    def _at_exit(self) -> None:
        interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
        self.finish_up(interrupted or not self.plan.finishes_at_exit)
