"""Queues over shared memory, as subclasses of the standard ones. Ordinary arrays are values in them."""

from multiprocessing import queues as _standard
from queue import Empty as Empty
from queue import Full as Full
from typing import Any, Generic, TypeVar

from .. import _connection, _native
from .._native import Packed
from ._ends import End
from ._queue_ends import QueueEnd, Readiness
from ._standard_names import names_of
from .synchronize import SEM_VALUE_MAX, Lock

__all__ = ["JoinableQueue", "Queue", "SimpleQueue"]

_T = TypeVar("_T")


class Queue(_standard.Queue, Generic[_T]):  # type: ignore[type-arg]
    """A queue for any number of producers and consumers, which goes on if one of them is killed."""

    _items_class: type[_native.Queue] = _native.Queue

    def __init__(self, maxsize: int = 0, *, ctx: object = None) -> None:
        limit = maxsize if maxsize > 0 else SEM_VALUE_MAX
        Queue.__setstate__(self, (self._items_class(maxsize), Readiness(), limit, Lock(), Lock()))

    def __getstate__(self) -> Any:
        return self._items, self._readiness, self._maxsize, self._rlock, self._wlock

    def __setstate__(self, state: Any) -> None:
        self._items, self._readiness, self._maxsize, self._rlock, self._wlock = state
        self._reader = QueueEnd(self._items, self._readiness)
        self._writer = QueueEnd(self._items, self._readiness)
        self._is_watched = self._readiness.is_wanted.is_set
        self._closed = self._has_put = False

    def put(self, obj: _T, block: bool = True, timeout: float | None = None) -> None:
        """Adds `obj`. Raises `Full` if there is no room in time.

        As in the standard queue, an object that cannot be pickled is dropped, and the error is printed.
        """
        if self._closed:
            raise ValueError(f"Queue {self!r} is closed")
        if not block and self._items.full():
            raise Full
        self._has_put = True
        try:
            packed = Packed(obj, True)
        except Exception as error:
            self._on_queue_feeder_error(error, obj)  # type: ignore[attr-defined]
            return
        self._items.put(packed, block, timeout)
        if self._is_watched():
            self._readiness.update(self._items)

    def get(self, block: bool = True, timeout: float | None = None) -> _T:
        """Removes and returns the oldest object. Raises `Empty` if there is none in time."""
        if self._closed:
            raise ValueError(f"Queue {self!r} is closed")
        try:
            return self._items.get(block, timeout)  # type: ignore[no-any-return]
        finally:
            if self._is_watched():
                self._readiness.update(self._items)

    def qsize(self) -> int:
        """How many items the queue holds."""
        return int(self._items.qsize())

    def empty(self) -> bool:
        """Whether the queue holds no item."""
        return not self._reader.poll()

    def full(self) -> bool:
        """Whether the queue holds `maxsize` items."""
        return bool(self._items.full())

    def close(self) -> None:
        """Ends `put` and `get` on this object. Other processes go on, and what was put stays."""
        self._closed = True
        # The standard queue's descriptors are closed by its feeder thread, which the first `put` starts.
        if self._has_put:
            self._reader.close()
            self._writer.close()
            self._items.close()
            self._readiness.close()

    def join_thread(self) -> None:
        """Returns at once on a closed queue: there is no feeder thread to wait for."""
        assert self._closed, f"Queue {self!r} not closed"

    def cancel_join_thread(self) -> None:
        """Does nothing: there is no feeder thread, and exiting never waits for a consumer."""


class JoinableQueue(Queue[_T], _standard.JoinableQueue):  # type: ignore[type-arg]
    """A queue that also counts which of its items have been dealt with."""

    _items_class = _native.JoinableQueue

    def task_done(self) -> None:
        """Says that the work on one item is done."""
        self._items.task_done()

    def join(self) -> None:
        """Waits until `task_done` has been called for every item."""
        self._items.join()


class SimpleQueue(_standard.SimpleQueue, Generic[_T]):  # type: ignore[type-arg]
    """A pipe that several processes can read and write."""

    def __init__(self, *, ctx: object = None) -> None:
        reader, writer = _connection.Pipe(duplex=False)
        SimpleQueue.__setstate__(self, (End(reader), End(writer), Lock(), Lock()))

    def __getstate__(self) -> Any:
        return self._reader, self._writer, self._rlock, self._wlock

    def __setstate__(self, state: Any) -> None:
        self._reader, self._writer, self._rlock, self._wlock = state
        self._poll = self._reader.poll

    def get(self) -> _T:
        """Waits for the oldest object, and removes and returns it."""
        with self._rlock:
            return self._reader.recv()  # type: ignore[no-any-return]

    def put(self, obj: _T) -> None:
        """Adds `obj`, and waits while the pipe is full."""
        # Senders take turns by themselves.
        self._writer.send(obj)


__getattr__ = names_of(_standard)
