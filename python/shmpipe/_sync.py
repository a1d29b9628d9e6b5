"""What Python adds to the native locks: `Condition`, and the hook before a wait."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

from . import _native
from ._asyncio import Takers, asyncio
from ._awaitables import as_step
from ._native import Counter, Event, Lock, RLock, Waiters, set_hook

_T = TypeVar("_T")

# Called before a wait for an event or a counter. A pool's worker sets it, to run the awaited jobs itself.
before_wait: Callable[[Event | Counter], None] | None = None


def _before_wait(awaited: Event | Counter) -> None:
    if before_wait is not None:
        before_wait(awaited)


set_hook("before_wait", _before_wait)
set_hook("nothing", lambda: None)


class Condition(_native.Condition):
    """A condition variable. Waiters wake oldest first, and a dead one uses up no notification."""

    def __init__(self, lock: Lock | RLock | None = None) -> None:
        if not isinstance(lock, Lock | RLock | None):
            kind = type(lock)
            raise TypeError(f"expected a shmpipe.Lock or RLock, not {kind.__module__}.{kind.__qualname__}")
        self.__setstate__((RLock() if lock is None else lock, Waiters()))

    def __getstate__(self) -> tuple[Lock | RLock, Waiters]:
        return self._lock, self._waiters

    def __setstate__(self, state: tuple[Lock | RLock, Waiters]) -> None:
        self._lock, self._waiters = state
        self._bind(*state)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}({self._lock!r})>"

    def locked(self) -> bool:
        """Whether anyone holds the lock."""
        return self._lock.locked()

    def wait_for(self, predicate: Callable[[], _T], timeout: float | None = None) -> _T:
        """Waits until `predicate()` is true or the time is up, and returns its last result."""
        end = None if timeout is None else time.monotonic() + timeout
        while not (result := predicate()):
            left = None if end is None else end - time.monotonic()
            if left is not None and left <= 0:
                break
            self.wait(left)
        return result

    async def acquire_async(self) -> bool:
        """As `acquire`. If it is cancelled, nothing is taken."""
        return await self._lock.acquire_async()

    __aenter__ = acquire_async

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()

    async def wait_async(self) -> bool:
        """As `wait`. If it is cancelled, it takes the lock again first, and uses up no notification."""
        missing = self._depth("must acquire() condition before using wait()")
        waiter, notified = self._waiters.enlist(), False
        for _ in range(missing):
            self._lock.release()
        try:
            notified = await Takers.of(self._waiters).take(as_step(waiter.wait), waiter.wait)
        except asyncio.CancelledError:
            waiter.leave(False)
            await self._retake(missing)
            raise
        try:
            await self._retake(missing)
        except BaseException:
            notified = False
            raise
        finally:
            waiter.leave(notified)
        return True

    async def _retake(self, depth: int) -> None:
        cancellation = None
        while depth:
            try:
                depth -= await self._lock.acquire_async()
            except asyncio.CancelledError as error:
                cancellation = error
        if cancellation is not None:
            raise cancellation

    async def wait_for_async(self, predicate: Callable[[], _T]) -> _T:
        """As `wait_for`."""
        while not (result := predicate()):
            await self.wait_async()
        return result

    def notify(self, n: int = 1) -> None:
        """Wakes up to `n` waiters."""
        self._depth("lock is not owned")
        self._waiters.notify(max(n, 0))

    def notify_all(self) -> None:
        """Wakes every waiter."""
        self.notify(sys.maxsize)

    def _depth(self, complaint: str) -> int:
        if depth := self._lock._depth():
            return depth
        raise AssertionError(complaint)
