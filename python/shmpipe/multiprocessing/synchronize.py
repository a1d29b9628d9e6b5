"""Locks, semaphores, conditions, events and barriers, as subclasses of the standard ones."""

import contextlib
import operator
import threading
from collections.abc import Callable
from multiprocessing import synchronize as _standard
from typing import TYPE_CHECKING, Any

from .. import _native, _sync
from . import _held_locks
from ._standard_names import names_of

__all__ = ["BoundedSemaphore", "Condition", "Event", "Lock", "RLock", "Semaphore"]

SEM_VALUE_MAX: int = _standard.SEM_VALUE_MAX  # type: ignore[attr-defined]

_Primitive = _native.Lock | _native.RLock | _native.Semaphore


class _SemLockView:
    """What the standard queues, conditions and `repr`s ask of a lock's `_semlock`."""

    def __init__(self, primitive: _Primitive, maxvalue: int) -> None:
        self._primitive, self.maxvalue = primitive, maxvalue
        self.acquire, self.release, self._is_zero = primitive.acquire, primitive.release, primitive.locked

    def _get_value(self) -> int:
        if isinstance(self._primitive, _native.Semaphore):
            return self._primitive.get_value()
        return int(not self._primitive.locked())

    def _count(self) -> int:
        if isinstance(self._primitive, _native.Semaphore):
            return 0
        return self._primitive._depth() or int(self._primitive._is_held_by_this_process())

    def _is_mine(self) -> bool:
        return (
            not isinstance(self._primitive, _native.Semaphore) and self._primitive._is_held_by_this_thread()
        )


class _Forwarded(property):
    """A method that is an attribute's. A Python frame between would be slow, and a place for Ctrl-C."""

    def __init__(self, path: str) -> None:
        super().__init__(operator.attrgetter(path))

    def __call__(self, instance: object, *arguments: object) -> Any:
        # `contextlib.ExitStack` takes the method from the class.
        return self.__get__(instance)(*arguments)


class _Acquirable(_standard.SemLock):
    if not TYPE_CHECKING:
        __enter__ = _Forwarded("_primitive.__enter__")
        __exit__ = _Forwarded("_primitive.__exit__")

    def _wrap(self, primitive: _Primitive, maxvalue: int) -> None:
        self._primitive = primitive
        self._semlock = _SemLockView(primitive, maxvalue)
        if not isinstance(primitive, _native.Semaphore):
            _held_locks.track(self, primitive)
        # Bound here, as in the standard classes, so that no Python frame is in the way.
        self.acquire, self.release = primitive.acquire, primitive.release  # type: ignore[method-assign]

    def locked(self) -> bool:
        """Whether `acquire` would have to wait for another thread or process."""
        return self._primitive.locked()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._primitive, self._semlock.maxvalue

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._wrap(*state)


class Lock(_Acquirable, _standard.Lock):
    """A lock. If its holder is killed, the next taker gets it, with a `shmpipe.HolderDiedWarning`."""

    def __init__(self, *, ctx: object = None) -> None:
        self._wrap(_native.Lock(), 1)


class RLock(_Acquirable, _standard.RLock):
    """A lock that the thread which holds it can take again."""

    def __init__(self, *, ctx: object = None) -> None:
        self._wrap(_native.RLock(), 1)


class Semaphore(_Acquirable, _standard.Semaphore):
    """A count of permits. Those that a killed process took do not come back."""

    def __init__(self, value: int = 1, *, ctx: object = None) -> None:
        self._wrap(_native.Semaphore(value), SEM_VALUE_MAX)


class BoundedSemaphore(Semaphore, _standard.BoundedSemaphore):
    """A semaphore that refuses to hold more permits than it started with."""

    def __init__(self, value: int = 1, *, ctx: object = None) -> None:
        self._wrap(_native.BoundedSemaphore(value), value)


class Condition(_standard.Condition):
    """A condition variable. A killed waiter neither blocks `notify` nor uses up a notification."""

    def __init__(self, lock: Any = None, *, ctx: Any = None) -> None:
        lock = lock or RLock()
        primitive = getattr(lock, "_primitive", lock)
        if isinstance(primitive, _native.Lock | _native.RLock):
            Condition.__setstate__(self, (lock, _sync.Condition(primitive)))
        else:
            # Only the standard algorithm can wait with a standard lock.
            Condition.__setstate__(self, (lock, _standard.Condition(lock, ctx=_SemaphoreMaker)))  # type: ignore[arg-type]

    def __getstate__(self) -> tuple[Any, ...]:
        return self._lock, self._condition

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._lock: Any = state[0]
        self._condition: _sync.Condition | _standard.Condition = state[1]
        vars(self).update(acquire=self._condition.acquire, release=self._condition.release)

    if not TYPE_CHECKING:
        __enter__ = _Forwarded("_condition.__enter__")
        __exit__ = _Forwarded("_condition.__exit__")

    def wait(self, timeout: float | None = None) -> bool:
        """Releases the lock, waits for a notification, and takes the lock again. False on a timeout."""
        return self._condition.wait(timeout)

    def notify(self, n: int = 1) -> None:
        """Wakes up to `n` waiters."""
        self._condition.notify(n)


class _SemaphoreMaker:
    """All that the standard `Condition` needs of a context."""

    Semaphore = Semaphore


class Event(_standard.Event):
    """A flag that threads and processes can wait for."""

    def __init__(self, *, ctx: object = None) -> None:
        self._event = _native.Event()

    def is_set(self) -> bool:
        """Whether the flag is set."""
        return self._event.is_set()

    def set(self) -> None:
        """Sets the flag, and wakes all who wait."""
        self._event.set()

    def clear(self) -> None:
        """Clears the flag."""
        self._event.clear()

    def wait(self, timeout: float | None = None) -> bool:
        """Waits until the flag is set. False if the time ran out."""
        return self._event.wait(timeout)


class Barrier(_standard.Barrier):
    """A point at which `parties` threads or processes wait for each other.

    The standard barrier lets nobody in until the last round's waiters have left, which a killed one never
    does. This one numbers its rounds instead.
    """

    # How many rounds back a waiter that wakes late can still learn that its own was broken.
    _ROUNDS_REMEMBERED = 32

    def __init__(
        self,
        parties: int,
        action: Callable[[], object] | None = None,
        timeout: float | None = None,
        *,
        ctx: object = None,
    ) -> None:
        shared = Condition(), _native.Event(), _native.Counter(), _native.Counter(), _native.Counter()
        Barrier.__setstate__(self, (parties, action, timeout, *shared))

    def __getstate__(self) -> tuple[Any, ...]:
        shared = self._cond, self._is_broken, self._arrived, self._round, self._broken_rounds
        return self._parties, self._action, self._timeout, *shared

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._parties, self._action, self._timeout = state[:3]
        self._cond, self._is_broken, self._arrived, self._round, self._broken_rounds = state[3:]

    def wait(self, timeout: float | None = None) -> int:
        """Waits for all the parties, and returns this one's place in the order of arrival."""
        with self._cond:
            if self.broken:
                raise threading.BrokenBarrierError
            mine: int = self._round.value
            place: int = self._arrived.increment() - 1
            try:
                if place + 1 >= self._parties:
                    self._let_through()
                else:
                    self._await_end_of(mine, self._timeout if timeout is None else timeout)
            except BaseException:
                if self._round.value == mine:
                    # An interrupted `wait` may have lost the lock, and the round may end meanwhile.
                    with contextlib.suppress(ValueError):
                        self._arrived.decrement()
                raise
            return place

    def reset(self) -> None:
        """Makes the barrier as new. Those who wait get `BrokenBarrierError`."""
        with self._cond:
            self._end_round(broken=True)
            self._is_broken.clear()

    def abort(self) -> None:
        """Makes every `wait` raise `BrokenBarrierError`, until `reset`."""
        with self._cond:
            self._is_broken.set()
            self._end_round(broken=True)

    @property
    def n_waiting(self) -> int:
        """How many are waiting."""
        return int(self._arrived.value)

    @property
    def broken(self) -> bool:
        """Whether the barrier is broken."""
        return bool(self._is_broken.is_set())

    def _let_through(self) -> None:
        try:
            if self._action:
                self._action()
        except BaseException:
            Barrier.abort(self)
            raise
        self._end_round(broken=False)

    def _await_end_of(self, number: int, timeout: float | None) -> None:
        if not self._cond.wait_for(lambda: self._round.value != number, timeout):
            Barrier.abort(self)
        if self._broken_rounds.value & self._bit_of(number):
            raise threading.BrokenBarrierError

    def _end_round(self, broken: bool) -> None:
        bit = self._bit_of(self._round.value)
        self._broken_rounds.decrement(self._broken_rounds.value & bit)
        self._broken_rounds.increment(bit if broken else 0)
        self._arrived.decrement(self._arrived.value)
        self._round.increment()
        self._cond.notify_all()

    def _bit_of(self, number: int) -> int:
        return 1 << number % self._ROUNDS_REMEMBERED


__getattr__ = names_of(_standard)
