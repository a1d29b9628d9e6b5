"""The future of a job from `submit`."""

import _thread
import threading
import weakref
from concurrent.futures import Future
from typing import Any, TypeVar

from .books import Books
from .jobs import Job

_T = TypeVar("_T")

_FIELDS = {"_condition", "_done_callbacks", "_exception", "_result", "_state", "_waiters"}
_HAS_KNOWN_FIELDS = vars(Future()).keys() == _FIELDS
_PENDING = Future()._state


class _LazyCondition(_thread.RLock):  # type: ignore[misc]
    """A lock that becomes a condition once a thread waits. A real one costs as much as a tiny job."""

    _real: threading.Condition | None = None

    def wait(self, timeout: float | None = None) -> bool:
        if self._real is None:
            self._real = threading.Condition(self)
        return self._real.wait(timeout)

    def notify_all(self) -> None:
        if self._real is not None:
            self._real.notify_all()
            self._real = None


class JobFuture(Future[_T]):
    """The owner is not told when a job starts, so the ticket answers that."""

    _condition: Any

    def __init__(self, books: Books, job: Job) -> None:
        if _HAS_KNOWN_FIELDS:
            self._condition = _LazyCondition()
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
