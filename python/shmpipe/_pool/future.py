"""The future of a job from `submit`."""

import _thread
import weakref
from concurrent.futures import Future
from typing import Any, TypeVar

from .books import Books
from .jobs import Job

_T = TypeVar("_T")

_FIELDS = {"_condition", "_done_callbacks", "_exception", "_result", "_state", "_waiters"}
_HAS_KNOWN_FIELDS = vars(Future()).keys() == _FIELDS
_PENDING = Future()._state


class _LightCondition(_thread.RLock):  # type: ignore[misc]
    """As much of a condition as a future uses. Making a real one costs as much as a tiny job."""

    _latches: tuple[_thread.LockType, ...] = ()

    def wait(self, timeout: float | None = None) -> bool:
        latch = _thread.allocate_lock()
        latch.acquire()
        self._latches += (latch,)
        try:
            self.release()
            return latch.acquire(True, -1 if timeout is None else max(timeout, 0))
        finally:
            self.acquire()
            if self._latches:
                self._latches = tuple(other for other in self._latches if other is not latch)

    def notify_all(self) -> None:
        if self._latches:
            latches, self._latches = self._latches, ()
            for latch in latches:
                latch.release()


class JobFuture(Future[_T]):
    """The owner is not told when a job starts, so the ticket answers that."""

    _condition: Any

    def __init__(self, books: Books, job: Job) -> None:
        if _HAS_KNOWN_FIELDS:
            self._condition = _LightCondition()
            self._state = _PENDING
            self._result = self._exception = None
            self._waiters = []
            self._done_callbacks: list[Any] = []
        else:
            super().__init__()
        # Weak, so that a future that is kept does not keep its pool's descriptors.
        self._books = weakref.ref(books)
        self._job = job

    def cancel(self) -> bool:
        if (books := self._books()) and books.withdraw(self._job.ticket):
            super().cancel()
            self.set_running_or_notify_cancel()
        return self.cancelled()

    def running(self) -> bool:
        books = self._books()
        return books is not None and not books.tickets.is_on_offer(self._job.ticket) and not self.done()
