"""A queue's `_reader` and `_writer`, which programs use to wait for several queues at once."""

import contextlib
import os
from typing import Any

from .. import _native, _wait
from .._descriptor import Descriptor
from .._native import Packed


class Readiness:
    """A descriptor that is readable while a queue has items. It is kept true only once it was asked for."""

    def __init__(self) -> None:
        self.is_wanted = _native.Event()
        self._updating = _native.RLock()
        self._eventfd: Descriptor | None = Descriptor(os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC))

    def __getstate__(self) -> tuple[Any, ...]:
        eventfd = self._open()
        return self.is_wanted, self._updating, Descriptor(eventfd.fileno(), eventfd)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.is_wanted, self._updating, eventfd = state
        self._eventfd = Descriptor(os.dup(eventfd.fileno()))

    def fileno(self, items: _native.Queue) -> int:
        self.is_wanted.set()
        self.update(items)
        return self._open().fileno()

    def update(self, items: _native.Queue) -> None:
        if (eventfd := self._eventfd) is None:
            return
        with self._updating, contextlib.suppress(BlockingIOError):
            if items.empty():
                os.eventfd_read(eventfd.fileno())
            else:
                os.eventfd_write(eventfd.fileno(), 1)

    def close(self) -> None:
        self._eventfd = None

    def _open(self) -> Descriptor:
        if (eventfd := self._eventfd) is None:
            raise OSError("handle is closed")
        return eventfd


class QueueEnd:
    """A queue in the form of a connection, for programs that use its `_reader` or `_writer`."""

    def __init__(self, items: _native.Queue, readiness: Readiness) -> None:
        self._items, self._readiness = items, readiness
        self.closed = False

    def fileno(self) -> int:
        self._check_open()
        return self._readiness.fileno(self._items)

    def poll(self, timeout: float | None = 0.0) -> bool:
        self._check_open()
        return not self._items.empty() or (timeout != 0 and bool(_wait.wait([self], timeout)))

    def send(self, obj: object) -> None:
        self._check_open()
        self._items.put(Packed(obj, True))
        self._update()

    def recv(self) -> Any:
        self._check_open()
        try:
            return self._items.get()
        finally:
            self._update()

    def close(self) -> None:
        self.closed = True

    def _update(self) -> None:
        if self._readiness.is_wanted.is_set():
            self._readiness.update(self._items)

    def _check_open(self) -> None:
        if self.closed:
            raise OSError("handle is closed")
