"""The results of `Pool`'s calls, as the standard classes, filled by shmpipe's pool."""

# mypy: disable-error-code="attr-defined, type-arg"

import functools
import math
import multiprocessing
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice, takewhile
from multiprocessing import pool as standard
from typing import Any, TypeVar

from .._pool.common.failure import RemoteTraceback, log, with_cause
from .._pool.common.payloads import Call
from .._pool.jobs.job import Job, Outcome
from .._pool.mapping.batching import Run
from .._pool.mapping.stream import Failed
from .._pool.owner import Owner

_T = TypeVar("_T")
Callback = Callable[[Any], object] | None

# For each worker, how many chunks of a map are pickled ahead. The default chunks, four each, all are.
_CHUNKS_AHEAD = 8
# An `imap` that is this far ahead of its reader slows down to about the pace of the standard one.
_FAR_AHEAD = 100_000


class JobResult(standard.ApplyResult[_T]):
    """That of a call with no callback, so that whoever waits can receive it."""

    def __init__(self, owner: Owner, job: Job) -> None:
        self._delivery = owner.delivery
        self._job = job

    def ready(self) -> bool:
        return self._job.outcome is not None or not self._delivery.watch(self._job)

    def successful(self) -> bool:
        if not self.ready():
            raise ValueError(f"{self!r} not ready")
        assert self._job.outcome is not None
        return self._job.outcome[1] is None

    def wait(self, timeout: float | None = None) -> None:
        if self._job.outcome is None:
            self._delivery.wait(self._job, math.inf if timeout is None else timeout)

    def get(self, timeout: float | None = None) -> _T:
        self.wait(timeout)
        if (outcome := self._job.outcome) is None:
            raise multiprocessing.TimeoutError
        if outcome[1] is not None:
            raise _with_standard_cause(outcome[1])
        value: _T = outcome[0]
        return value


def as_standard(outcome: Outcome) -> tuple[bool, Any]:
    """What the standard result classes take."""
    value, error = outcome
    return (True, value) if error is None else (False, _with_standard_cause(error))


def guarded(callback: Callback, pool: Any) -> Callback:
    """An exception from a callback would keep its result from becoming ready."""

    def call(value: Any) -> None:
        try:
            if callback and pool._state != standard.TERMINATE:
                callback(value)
        except Exception:
            log.exception("a pool's callback raised")

    return call if callback else None


class Chunks:
    """Starts the chunks of one `map`: some at once, and then one whenever one ends."""

    def __init__(
        self, owner: Owner, result: Any, mapper: Callable[..., Any], function: object, items: Any, size: int
    ) -> None:
        self._owner = owner
        self._result = result
        self._calls: Iterator[Call] = ((mapper, ((function, chunk),), {}) for chunk in chunks_of(items, size))
        self._indexes = iter(range(result._number_left))
        self._failure: BaseException | None = None
        self._lock = threading.RLock()

    def start(self) -> None:
        with self._lock:
            for _ in range(_CHUNKS_AHEAD * self._owner.plan.workers):
                self._start_next()

    def _start_next(self) -> None:
        for index in self._indexes:
            if (outcome := self._start(index)) is None:
                return
            self._result._set(index, as_standard(outcome))

    def _start(self, index: int) -> Outcome | None:
        """The chunk's outcome, if it failed before it was queued."""
        try:
            if self._failure is None:
                if (call := next(self._calls, None)) is None:
                    raise ValueError("the iterable has fewer items than its len() says")
                job = self._owner.submit(call, functools.partial(self._ended, index), from_a_job=True)
                return None if job.number else job.outcome
        except Exception as error:
            self._failure = error
        return None, self._failure

    def _ended(self, index: int, outcome: Outcome) -> None:
        with self._lock:
            self._start_next()
            self._result._set(index, as_standard(outcome))


class StreamIterator(standard.IMapIterator):
    """That of `imap`. It goes on after an item whose exception it raised."""

    def __init__(self, run: Run) -> None:
        self._stream = run.stream
        self._values: deque[Any] = deque()
        self._failed: Failed | None = None
        self._lock = threading.Lock()

    def next(self, timeout: float | None = None) -> Any:
        try:
            return self._values.popleft()
        except IndexError:
            pass
        end = math.inf if timeout is None else time.monotonic() + timeout
        # Several threads may read it.
        if timeout is not None and self._lock.locked():
            if not self._lock.acquire(True, max(timeout, 0)):
                raise multiprocessing.TimeoutError
            self._lock.release()
        with self._lock:
            while True:
                try:
                    return self._values.popleft()
                except IndexError:
                    pass
                self._refill(end)

    __next__ = next

    def _refill(self, end: float) -> None:
        try:
            piece = self._failed or self._stream.next_piece(end)
        except TimeoutError:
            raise multiprocessing.TimeoutError from None
        if piece is None:
            raise StopIteration
        if isinstance(piece, Failed):
            self._failed = Failed(piece.error, piece.items - 1) if piece.items > 1 else None
            raise _with_standard_cause(piece.error)
        self._values.extend(piece)


class UnorderedStreamIterator(StreamIterator, standard.IMapUnorderedIterator):
    """That of `imap_unordered`."""


def feed(owner: Owner, run: Run, items: Iterable[Any]) -> None:
    """Adds the items to an `imap` as the workers need them. The iterable may block, or be endless."""
    stream, workers = run.stream, owner.plan.workers
    try:
        for item in items:
            stream.add(item)
            while stream.waiting() > 4 * workers * run.size and owner.table.refusal is None:
                stream.items_taken.wait(math.inf)
            if owner.table.refusal is not None:
                owner.table.check_open()
            if stream.added - stream.taken > _FAR_AHEAD and not stream.added % 128:
                time.sleep(0.001)
    except BaseException as error:
        stream.add_failure(error)
    finally:
        stream.close()


def is_huge(items: object) -> bool:
    """Whether it is a range whose results could fill the memory, unless `feed` sets the pace."""
    return type(items) is range and bool(items[10 * _FAR_AHEAD :])


def chunks_of(items: Any, size: int) -> Iterator[Any]:
    if type(items) in (list, tuple, range):
        yield from takewhile(bool, (items[start : start + size] for start in count(0, size)))
    else:
        items = iter(items)
        yield from iter(lambda: tuple(islice(items, size)), ())


def _with_standard_cause(error: BaseException) -> BaseException:
    if type(cause := error.__cause__) is RemoteTraceback:
        with_cause(error, standard.RemoteTraceback(f'\n"""{cause}\n"""'))
    return error
