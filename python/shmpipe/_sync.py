"""What Python adds to the native locks: `Condition`, and the hook before a wait."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ._native import Counter, Event, Lock, RLock, Waiters, set_hook

_T = TypeVar("_T")

# Called before a wait for an event or a counter. A pool's worker sets it, to run the awaited jobs itself.
before_wait: Callable[[Event | Counter], None] | None = None

# How long an interrupted wait tries to get its lock back.
_RETAKE_SECONDS = 0.05


def _before_wait(awaited: Event | Counter) -> None:
    if before_wait is not None:
        before_wait(awaited)


set_hook("before_wait", _before_wait)


class _Debts(threading.local):
    """How many releases this thread will make of a lock that an interrupted wait could not get back."""

    count = 0


class Condition:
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
        self._debts = _Debts()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}({self._lock!r})>"

    def locked(self) -> bool:
        """Whether anyone holds the lock."""
        return self._lock.locked()

    def acquire(self, block: bool = True, timeout: float | None = None) -> bool:
        """Takes the lock, and says whether it did."""
        taken = self._lock.acquire(block, timeout)
        self._debts.count = 0
        return taken

    def release(self) -> None:
        """Releases the lock."""
        if self._debts.count:
            self._debts.count -= 1
        else:
            self._lock.release()

    __enter__ = acquire

    def __exit__(self, *_: Any) -> None:
        self.release()

    def wait(self, timeout: float | None = None) -> bool:
        """Releases the lock, waits for a notification, and takes the lock again. False on a timeout."""
        depth = self._depth("must acquire() condition before using wait()")
        missing = 0

        def release() -> None:
            nonlocal missing
            while missing < depth:
                missing += 1
                self._lock.release()

        patience: float | None = _RETAKE_SECONDS
        try:
            notified = self._waiters.wait(release, timeout)
            patience = None
            return notified
        finally:
            try:
                while missing and self._lock.acquire(True, patience):
                    missing -= 1
            finally:
                self._debts.count = missing

    def wait_for(self, predicate: Callable[[], _T], timeout: float | None = None) -> _T:
        """Waits until `predicate()` is true or the time is up, and returns its last result."""
        end = None if timeout is None else time.monotonic() + timeout
        while not (result := predicate()):
            left = None if end is None else end - time.monotonic()
            if left is not None and left <= 0:
                break
            self.wait(left)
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
