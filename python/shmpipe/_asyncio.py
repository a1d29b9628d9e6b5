"""How an asyncio task waits.

Each awaitable call repeats a native step, which does all of its work or none that could be lost. The task
is suspended only between steps, so a cancellation loses nothing. A task that must wait tries, in order:

1. If the loop has nothing else to run, to wait in place for a moment, as a blocking call would.
2. If it has, to let that run, and to look again, for a moment.
3. To sleep: on a descriptor for a connection, and else until a thread sees that a step is worth making.
"""

from __future__ import annotations

import _thread
import contextlib
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary, WeakValueDictionary

from . import _imports
from ._native import Descriptor

if TYPE_CHECKING:
    import asyncio
else:
    asyncio = _imports.LazyModule(lambda: _imports.load("asyncio"))

__all__ = ["Outcome", "Takers", "Waits", "asyncio"]

# The result in a tuple; or else the descriptor to wait on, which is negative if there is none.
Outcome: TypeAlias = tuple[Any] | int
# It waits for up to so many seconds. With `None` it gives a descriptor, if it has one.
Step: TypeAlias = Callable[[Any], Outcome]

_IN_PLACE_SECONDS = 50e-6
_YIELDING_SECONDS = 200e-6
_MOST_SKIPPED = 256
# After so many calls that were not suspended, one lets the loop run.
_CALLS_PER_TURN = 32
# Between looks at something that wakes nobody.
_POLLING_SECONDS = 0.005
# How long a descriptor stays in the loop's selector after a wait, and a thread watches for nobody.
_UNUSED_SECONDS = 0.1


class Pace:
    """The first two ways to wait, and fairness to other tasks."""

    __slots__ = ("_calls", "_skip", "_skipped")

    def __init__(self) -> None:
        self._calls = self._skip = self._skipped = 0

    def must_yield(self) -> bool:
        """Counts a call, before its first step."""
        self._calls += 1
        if self._calls < _CALLS_PER_TURN:
            return False
        self._calls = 0
        return True

    async def wait_briefly(self, step: Step) -> Outcome:
        """Each time that this fails, twice as many waits skip it."""
        # The loops of two threads can take it below zero.
        if self._skip > 0:
            self._skip -= 1
            self._calls = 0
            return -1
        # Only asyncio's own loop has this. With any other, waits in place fail and so become rare.
        runnable = getattr(asyncio.get_running_loop(), "_ready", None)
        outcome: Outcome = -1
        if runnable:
            end, self._calls = time.monotonic() + _YIELDING_SECONDS, 0
            while runnable and isinstance(outcome, int) and time.monotonic() < end:
                await asyncio.sleep(0)
                outcome = step(0.0)
        if isinstance(outcome, int) and not runnable:
            outcome = step(_IN_PLACE_SECONDS)
        if isinstance(outcome, int):
            self._calls, self._skip = 0, self._skipped
            self._skipped = min(2 * self._skipped + 1, _MOST_SKIPPED)
        else:
            self._skipped //= 2
        return outcome


class _Registration:
    """A descriptor in a loop's selector. It stays between waits, as adding it costs more than a message."""

    def __init__(self, loop: asyncio.AbstractEventLoop, number: int) -> None:
        self.loop, self.process = loop, os.getpid()
        self._sleepers: list[asyncio.Future[None]] = []
        self._has_just_woken = self._has_timer = False
        # A copy, since a loop keeps one reader for each number, and since the original may be closed.
        self.copy: Descriptor | None = Descriptor(os.dup(number))
        loop.add_reader(self.copy.fileno(), self._on_readable)

    async def wait(self, stays: bool) -> None:
        self._sleepers.append(woken := self.loop.create_future())
        try:
            await woken
        finally:
            self._sleepers.remove(woken)
            if not stays or self.loop.is_closed():
                self._end_if_unused()
            elif not self._has_timer:
                self._has_timer = True
                self.loop.call_later(_UNUSED_SECONDS, self._end_if_unused)

    def _on_readable(self) -> None:
        # The loop polls once more before the tasks that were woken have run, so that report is stale.
        if self._has_just_woken:
            self._has_just_woken = False
        elif self._sleepers:
            self._has_just_woken = True
            self._wake()
        else:
            self.end()

    def _wake(self) -> None:
        for woken in self._sleepers:
            if not woken.done():
                woken.set_result(None)

    def _end_if_unused(self) -> None:
        self._has_timer = False
        if not self._sleepers:
            self.end()

    def end(self) -> None:
        copy, self.copy = self.copy, None
        if copy is not None and not self.loop.is_closed() and self.process == os.getpid():
            self.loop.remove_reader(copy.fileno())
            self._wake()


class Waits:
    """The tasks that wait on the descriptors of one connection or listener."""

    def __init__(self) -> None:
        self.pace = Pace()
        # Only its loop and its tasks keep a registration alive.
        self._registrations: WeakValueDictionary[tuple[int, int], _Registration] = WeakValueDictionary()
        self._senders: WeakValueDictionary[int, _Line] = WeakValueDictionary()

    async def receive(self, step: Step) -> Any:
        """Makes `step` until it is done."""
        if self.pace.must_yield():
            await asyncio.sleep(0)
        if isinstance(outcome := step(0.0), int):
            outcome = await self.pace.wait_briefly(step)
        while isinstance(outcome, int) and isinstance(outcome := step(None), int):
            await self.readable(outcome)
        return outcome[0]

    async def send(self, step: Step, give_up: Callable[[Any], None], message: object) -> None:
        """One task at a time, as a message would abort another that is under way."""
        must_yield, outcome = self.pace.must_yield(), None
        try:
            if not (must_yield or self._senders) and not isinstance(outcome := step(message), int):
                return
            loop = asyncio.get_running_loop()
            if (line := self._senders.get(id(loop))) is None:
                line = self._senders[id(loop)] = _Line(loop)
            async with line:
                if must_yield:
                    await asyncio.sleep(0)
                while isinstance(outcome := step(message), int):
                    await self.readable(outcome)
        finally:
            if isinstance(outcome, int):
                give_up(message)

    async def readable(self, descriptor: int, stays: bool = True) -> None:
        if descriptor < 0:
            return await asyncio.sleep(_POLLING_SECONDS)
        loop = asyncio.get_running_loop()
        registration = self._registrations.get(key := (id(loop), descriptor))
        if registration is None or registration.copy is None:
            registration = self._registrations[key] = _Registration(loop, descriptor)
        await registration.wait(stays)

    def wake_all(self) -> None:
        """Has every task make its step again. Any thread may call it."""
        for reference in self._registrations.valuerefs():
            if (registration := reference()) is None or registration.process != os.getpid():
                continue
            if asyncio._get_running_loop() is registration.loop:
                registration.end()
            else:
                with contextlib.suppress(RuntimeError):  # Its loop is closed.
                    registration.loop.call_soon_threadsafe(registration.end)


class _Line:
    """The tasks of one loop that wait for the same thing. Only the first in line makes steps."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self.length = loop, 0
        self._lock = asyncio.Lock()
        self._watch_ended: asyncio.Event | None = None

    async def __aenter__(self) -> None:
        self.length += 1
        try:
            await self._lock.acquire()
        except BaseException:
            self.length -= 1
            raise

    async def __aexit__(self, *_: object) -> None:
        self.length -= 1
        self._lock.release()

    async def sleep(self, is_ready: Callable[[float], bool]) -> None:
        """Returns when a step may succeed. A thread that an earlier task started serves the next too."""
        if self._watch_ended is None or self._watch_ended.is_set():
            ended = asyncio.Event()
            try:
                _thread.start_new_thread(self._watch, (is_ready, ended))
            except RuntimeError:  # Python starts none at its exit, or at the system's limit.
                return await asyncio.sleep(_POLLING_SECONDS)
            self._watch_ended = ended
        await self._watch_ended.wait()

    def _watch(self, is_ready: Callable[[float], bool], ended: asyncio.Event) -> None:
        # The task's next step raises the same error.
        with contextlib.suppress(Exception):
            while self.length and not self.loop.is_closed() and not is_ready(_UNUSED_SECONDS):
                pass
        with contextlib.suppress(RuntimeError):  # The loop is closed.
            self.loop.call_soon_threadsafe(ended.set)


class Takers:
    """The tasks that wait for one thing with no descriptor: a lock, an event, or an item or room."""

    def __init__(self) -> None:
        self.pace = Pace()
        # Only its tasks and its thread keep a line alive.
        self._lines: WeakValueDictionary[int, _Line] = WeakValueDictionary()

    @staticmethod
    def of(owner: object, awaited: str = "") -> Takers:
        kinds = _takers.get(owner) or _takers.setdefault(owner, {})
        return kinds.get(awaited) or kinds.setdefault(awaited, Takers())

    async def take(self, step: Step, is_ready: Callable[[float], bool]) -> Any:
        """Makes `step` until it is done. `is_ready` waits for a chance of that, and takes nothing."""
        loop = asyncio.get_running_loop()
        line, must_yield = self._lines.get(id(loop)), self.pace.must_yield()
        if not (must_yield or (line and line.length)) and not isinstance(outcome := step(0.0), int):
            return outcome[0]
        if line is None:
            line = self._lines[id(loop)] = _Line(loop)
        async with line:
            if must_yield:
                await asyncio.sleep(0)
            if isinstance(outcome := step(0.0), int):
                outcome = await self.pace.wait_briefly(step)
            misses = 0
            while isinstance(outcome, int):
                # What is ready and yet cannot be had, as when a process is stopped in a call, wakes nobody.
                if (misses := misses + 1) > 8:
                    await asyncio.sleep(_POLLING_SECONDS)
                await line.sleep(is_ready)
                outcome = step(0.0)
            return outcome[0]


_takers: WeakKeyDictionary[object, dict[str, Takers]] = WeakKeyDictionary()
