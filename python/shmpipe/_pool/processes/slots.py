"""The worker processes, as their owner sees them: starting each, seeing it end, and stopping them all."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from typing import Any

from ..._descriptor import Descriptor
from ..._native import Queue, pidfd_open
from ..common.messages import EXIT, JobQueue
from . import owner_death, worker
from .fork_server import UNKNOWN_EXITCODE, ForkServer, ServerLost

# As `multiprocessing.Process`, with the keywords `target`, `args` and `name`.
ProcessFactory = Callable[..., BaseProcess]

# How often a worker is looked at whose end no descriptor shows.
_LOOK_SECONDS = 0.05


@dataclass
class Slot:
    """A place in the pool, which a new worker takes over when one ends."""

    index: int
    io: int | None
    jobs: JobQueue
    process: BaseProcess | None = None
    owners_end: owner_death.Closable | None = None
    # Readable once the process has ended.
    exit_descriptor: Descriptor | None = None
    missing_since: float = math.inf
    ready: bool = False
    # It has said that it will exit.
    leaving: bool = False
    replies: Queue[Any] | None = None

    def exitcode(self) -> int | None:
        """Its worker's, once that has ended."""
        if self.process is None or self.process.pid is None:
            return None
        if (exitcode := self.process.exitcode) is not None or _exists(self.process.pid):
            return exitcode
        # A program that ignores SIGCHLD, or reaps every child itself, leaves no status. The delay gives a
        # fork server or another thread the time to report one.
        self.missing_since = min(self.missing_since, now := time.monotonic())
        return UNKNOWN_EXITCODE if now - self.missing_since >= _LOOK_SECONDS else None

    def kill(self) -> None:
        """Any thread may call it."""
        process, owners_end = self.process, self.owners_end
        # Closing the pipe also kills a worker that this process may no longer signal.
        if owners_end is not None:
            owner_death.close(owners_end)
        if process is not None:
            with contextlib.suppress(PermissionError):
                process.kill()


class Slots:
    """`processes` is kept as the list of the workers' processes."""

    def __init__(
        self,
        slots: list[Slot],
        setup: worker.Setup,
        factory: ProcessFactory,
        processes: list[BaseProcess],
    ) -> None:
        self.all = slots
        self._setup = setup
        self._factory = factory
        self._processes = processes
        self._forks = False
        self._server: ForkServer | None = None

    def start(self) -> None:
        try:
            for slot in self.all:
                self._start(slot, None)
            for slot in self.all:
                self._watch(slot)
            self._forks = _start_method(self.all[0]) == "fork"
            if self._forks:
                self._server = ForkServer(self._make_process)
        except BaseException:
            for process in self._processes:
                process.terminate()
            for slot in self.all:
                self.vacate(slot)
            raise

    def fill(self, slot: Slot) -> None:
        """Starts a worker in a vacant slot."""
        if self._server is not None:
            try:
                self._start(slot, self._server)
            except ServerLost:
                server, self._server = self._server, None
                server.close()
        if slot.process is None:
            if self._forks:
                self._server = ForkServer(self._make_process)
            self._start(slot, self._server)
        self._watch(slot)

    def vacate(self, slot: Slot) -> None:
        """For a worker that has ended."""
        if slot.process in self._processes:
            self._processes.remove(slot.process)
        self._release(slot)

    def exit_descriptors(self) -> list[int]:
        return [slot.exit_descriptor.fileno() for slot in self.all if slot.exit_descriptor is not None]

    def seconds_to_next_look(self) -> float:
        """How long a wait for the `exit_descriptors` may last."""
        unwatched = any(slot.process is not None and slot.exit_descriptor is None for slot in self.all)
        return _LOOK_SECONDS if unwatched else math.inf

    def ended(self, readable: list[int]) -> list[tuple[Slot, int]]:
        """The slots whose workers have ended, and their exit codes."""
        for slot in self.all if readable else ():
            if slot.exit_descriptor is not None and slot.exit_descriptor.fileno() in readable:
                slot.exit_descriptor = None
        codes = ((slot, slot.exitcode()) for slot in self.all if slot.exit_descriptor is None)
        return [(slot, exitcode) for slot, exitcode in codes if exitcode is not None]

    def send_exit(self) -> None:
        """Has each worker exit when it has nothing else to do."""
        for slot in self.all:
            slot.leaving = True
            slot.jobs.send(EXIT, b"", [])

    def send_sigterm(self) -> None:
        for slot in self.all:
            if (process := slot.process) is not None:
                with contextlib.suppress(PermissionError):
                    process.terminate()

    def kill(self) -> None:
        """Kills the workers that are left, and waits until they are gone."""
        for slot in self.all:
            slot.kill()
        for slot in self.all:
            self._release(slot)
        if self._server is not None:
            self._server.close()
            self._server = None

    def _make_process(self, index: int, workers_end: Descriptor) -> BaseProcess:
        slot = self.all[index]
        name = f"shmpipe-compute-{index}" if slot.io is None else f"shmpipe-io-{slot.io}"
        arguments = (self._setup, index, slot.io, slot.jobs, workers_end)
        return self._factory(target=worker.main, args=arguments, name=name)

    def _start(self, slot: Slot, server: ForkServer | None) -> None:
        workers_end, owners_end = owner_death.pipe()
        try:
            process = self._make_process(slot.index, workers_end)
            if server is None:
                _check_room_to_start(workers_end)
                process.start()
            else:
                server.start(process, slot.index, workers_end)
        except BaseException:
            owner_death.close(owners_end)
            raise
        slot.process, slot.owners_end = process, owners_end
        self._processes.append(process)

    def _watch(self, slot: Slot) -> None:
        process = slot.process
        assert process is not None and process.pid is not None
        if self._server is not None or _start_method(slot) == "forkserver":
            slot.exit_descriptor = Descriptor(process.sentinel, process)
        else:
            # The sentinel of a child of ours stays open while any process that it forked lives.
            with contextlib.suppress(OSError):
                slot.exit_descriptor = pidfd_open(process.pid)

    def _release(self, slot: Slot) -> None:
        if slot.owners_end is not None:
            owner_death.close(slot.owners_end)
        if slot.process is not None:
            slot.process.join()
        self.all[slot.index] = Slot(slot.index, slot.io, slot.jobs)


def _check_room_to_start(any_file: Descriptor) -> None:
    """A fork by multiprocessing opens two pipes, and leaks the first if the second meets the limit."""
    with contextlib.ExitStack() as copies:
        for _ in range(4):
            copies.callback(os.close, os.dup(any_file.fileno()))


def _start_method(slot: Slot) -> str | None:
    """As it really was started: a context or a process class can be anybody's."""
    return getattr(getattr(slot.process, "_popen", None), "method", None)


def _exists(pid: int) -> bool:
    try:
        os.getpgid(pid)
    except ProcessLookupError:
        return False
    return True
