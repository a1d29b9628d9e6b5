"""The awaitable methods of the native locks, events and queues.

They are added to the classes from here, since a subclass in Python would slow every other call.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ._asyncio import Outcome, Takers, asyncio
from ._native import Counter, Event, JoinableQueue, Lock, Packed, Queue, RLock, Semaphore

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _method(name: str, *classes: type) -> Callable[[_Method], _Method]:
    def add(method: _Method) -> _Method:
        method.__name__ = method.__qualname__ = name
        for owner in classes:
            setattr(owner, name, method)
        return method

    return add


def as_step(attempt: Callable[[float], bool]) -> Callable[[float], Outcome]:
    return lambda seconds: (True,) if attempt(seconds) else -1


@_method("acquire_async", Lock, Semaphore)
async def _acquire(self: Lock | Semaphore) -> bool:
    """As `acquire`. If it is cancelled, nothing is taken."""
    await Takers.of(self).take(as_step(partial(self.acquire, True)), self._is_ready)
    return True


@_method("acquire_async", RLock)
async def _acquire_reentrant(self: RLock) -> bool:
    """As `acquire`, and other tasks of this thread wait too. If it is cancelled, nothing is taken."""
    attempt = partial(self._acquire_as, id(asyncio.current_task()))
    # Its holder must not wait in line behind those who wait for it.
    if not (self._depth() and attempt(0.0)):
        await Takers.of(self).take(as_step(attempt), self._is_ready)
    return True


@_method("__aenter__", Lock, RLock, Semaphore)
async def _enter(self: Lock | RLock | Semaphore) -> bool:
    return await self.acquire_async()


@_method("__aexit__", Lock, RLock, Semaphore)
async def _exit(self: Lock | RLock | Semaphore, *exception: object) -> None:
    self.release()


async def _watch(owner: Event | Counter | JoinableQueue) -> bool:
    has_happened = owner._watch().wait
    await Takers.of(owner).take(as_step(has_happened), has_happened)
    return True


@_method("wait_async", Event, Counter)
async def _wait(self: Event | Counter) -> bool:
    """As `wait`."""
    return await _watch(self)


@_method("join_async", JoinableQueue)
async def _join(self: JoinableQueue) -> bool:
    """As `join`."""
    return await _watch(self)


@_method("put_async", Queue)
async def _put(self: Queue, obj: object) -> None:
    """As `put`. If it is cancelled, the object is not added."""
    packed = obj if isinstance(obj, Packed) else Packed(obj)
    await Takers.of(self, "room").take(partial(self._put_step, packed), self._has_room)


@_method("get_async", Queue)
async def _get(self: Queue) -> Any:
    """As `get`. If it is cancelled, no item is lost."""
    return await Takers.of(self, "item").take(self._get_step, self._has_item)
