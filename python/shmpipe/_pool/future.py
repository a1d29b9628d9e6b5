"""The future of a job from `submit`."""

import math
import threading
import weakref
from collections.abc import Generator
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from . import waiting
from .delivery import STUCK_SECONDS, Delivery
from .jobs.job import Job, Outcome
from .jobs.table import Withdrawn

_T = TypeVar("_T")

_BASE_FIELDS = frozenset(vars(Future()))


class JobFuture(Future[_T]):
    """A `concurrent.futures.Future` that can also be awaited.

    Most futures are only asked for their result, which the job has. The base class's lock and lists would
    cost as much as a tiny job, so they are made when something first uses them, such as a callback.
    """

    # Whether the base class's fields exist, and are the truth.
    _expanded = False

    def __init__(self, delivery: Delivery, job: Job) -> None:
        # Weak, so that a future that is kept does not keep its pool's descriptors.
        self._delivery = weakref.ref(delivery)
        self._job = job

    def __getattr__(self, name: str) -> Any:
        if name not in _BASE_FIELDS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._expand()
        return vars(self)[name]

    def __await__(self) -> Generator[Any, None, _T]:
        """If the task is cancelled, the job goes on, and the future can be awaited again."""
        if delivery := self._delivery():
            yield from waiting.job_ended(delivery, self._job).__await__()
        return self.result()

    def result(self, timeout: float | None = None) -> _T:
        value: _T
        value, error = self._outcome(timeout)
        if error is None:
            return value
        try:
            raise error
        finally:
            # The traceback keeps this frame.
            del self, error

    def exception(self, timeout: float | None = None) -> BaseException | None:
        return self._outcome(timeout)[1]

    def done(self) -> bool:
        if self._expanded:
            return super().done()
        delivery = self._delivery()
        return self._job.outcome is not None or delivery is None or not delivery.watch(self._job)

    def running(self) -> bool:
        """The owner is not told when a job starts, so the claim on it answers that."""
        delivery = self._delivery()
        return not (delivery is None or delivery.table.claims.is_on_offer(self._job.number) or self.done())

    def cancel(self) -> bool:
        try:
            if delivery := self._delivery():
                delivery.withdraw(self._job)
        finally:
            if self._expanded and self._job.outcome is not None and self.cancelled():
                self._publish(self._job.outcome)
        return self.cancelled()

    def cancelled(self) -> bool:
        outcome = self._job.outcome
        return outcome is not None and type(outcome[1]) is Withdrawn

    def _outcome(self, timeout: float | None) -> Outcome:
        job = self._job
        if self._expanded:
            # The base class's `result` takes an exception that is false for none.
            error = super().exception(timeout)
            return (super().result(0), None) if error is None else (None, error)
        if job.outcome is None and (delivery := self._delivery()):
            delivery.wait(job, math.inf if timeout is None else timeout)
        if (outcome := job.outcome) is None:
            raise TimeoutError
        if type(outcome[1]) is Withdrawn:
            raise CancelledError
        return outcome

    def _expand(self) -> None:
        job = self._job
        if delivery := self._delivery():
            delivery.when_ended(job, self._publish)
        try:
            for name, value in vars(Future()).items():
                vars(self).setdefault(name, value)
        finally:
            if job.outcome is not None:
                job.on_end = None
                self._publish(job.outcome)
        self._expanded = True

    def _publish(self, outcome: Outcome) -> None:
        """Gives the outcome to the base class, once."""
        if vars(self).setdefault("_publisher", token := object()) is not token:
            return
        if threading.current_thread() is not threading.main_thread():
            # The main thread may hold the lock under a signal handler that waits for this thread.
            if not self._condition.acquire(timeout=STUCK_SECONDS):
                threading.Thread(target=self._set_outcome, args=outcome, daemon=True).start()
                return
            self._condition.release()
        self._set_outcome(*outcome)

    def _set_outcome(self, value: Any, error: BaseException | None) -> None:
        if super().done():
            return
        if type(error) is Withdrawn:
            super().cancel()
            self.set_running_or_notify_cancel()
        elif error is None:
            self.set_result(value)
        else:
            self.set_exception(error)
