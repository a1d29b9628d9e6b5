"""The future of a job from `submit`."""

from concurrent.futures import Future
from typing import TypeVar

from .books import Books, Job

_T = TypeVar("_T")


class JobFuture(Future[_T]):
    """The owner is not told when a job starts, so the ticket answers that."""

    def __init__(self, books: Books, job: Job) -> None:
        super().__init__()
        self._books = books
        self._job = job

    def cancel(self) -> bool:
        if self._books.withdraw(self._job.ticket):
            super().cancel()
            self.set_running_or_notify_cancel()
        return self.cancelled()

    def running(self) -> bool:
        return not self._books.tickets.is_on_offer(self._job.ticket) and not self.done()
