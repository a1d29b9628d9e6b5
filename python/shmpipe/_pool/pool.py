"""The public face of a pool, in its owner and in its workers."""

import functools
import inspect
import itertools
import multiprocessing
import operator
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, Self, TypeVar

from .._native import Counter, Event
from . import cpus, waiting, worker
from .jobs import Order, Signal
from .owner import Owner, Plan, serial_job

_T = TypeVar("_T")
_P = ParamSpec("_P")

# A queue keeps receipts for this many takers.
_MOST_WORKERS = 1 << 14
_pools: "weakref.WeakValueDictionary[str, Pool]" = weakref.WeakValueDictionary()


class Pool(Executor):
    """Persistent worker processes that run jobs, with shared arrays passed by reference.

    `workers` compute workers share one queue; by default there is one for each CPU that the affinity and
    the cgroup's quota allow. Each of the `io_workers` has a queue of its own. `affinity` and `io_affinity`
    are the CPUs of each kind. Every worker calls `initializer(*initargs)` first. With `serial` there are
    no workers, and each job runs at once in the process that starts it.

    The workers start at the first job, or at `start()`.
    """

    __module__ = "shmpipe"

    def __init__(
        self,
        workers: int | None = None,
        io_workers: int = 0,
        *,
        start_method: str = "fork",
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        affinity: Iterable[int] | None = None,
        io_affinity: Iterable[int] | None = None,
        serial: bool = False,
    ) -> None:
        compute_cpus, io_cpus = cpus.cpu_set(affinity, "affinity"), cpus.cpu_set(io_affinity, "io_affinity")
        workers = cpus.default_workers(compute_cpus) if workers is None else operator.index(workers)
        io_workers = operator.index(io_workers)
        if workers < 1 or io_workers < 0 or workers + io_workers > _MOST_WORKERS:
            raise ValueError(
                f"a pool needs at least 1 worker, 0 or more io_workers, and at most {_MOST_WORKERS} in all"
            )
        if start_method not in multiprocessing.get_all_start_methods():
            raise ValueError(f"start_method must be 'fork', 'spawn' or 'forkserver', not {start_method!r}")
        first_call = None if initializer is None else functools.partial(initializer, *initargs)
        plan = Plan(workers, io_workers, start_method, compute_cpus, io_cpus, first_call, serial)
        self._id = os.urandom(16).hex()
        self._owner: Owner | None = Owner(self._id, plan)
        # Dask reads this to decide how many tasks to keep in flight.
        self._max_workers = workers
        _pools[self._id] = self
        # A collection can strike while a lock is held, so this only sets a flag.
        weakref.finalize(self, setattr, self._owner.books, "closing", True).atexit = False

    @staticmethod
    def current() -> "Pool":
        """The pool whose job is running."""
        pid, pool_id = serial_job.get()
        if pid == os.getpid():
            return _find(pool_id)
        if this := worker.current():
            return _find(this.outfit.pool_id)
        raise RuntimeError("Pool.current() can be called only in a job")

    @property
    def workers(self) -> int:
        """How many compute workers there are."""
        return self._own().plan.workers

    def register(self, *objects: object) -> None:
        """Gives each worker its own copy of `objects` as it starts. Jobs then refer to them, unpickled.

        A bound method stands for its object.
        """
        self._own().register([item.__self__ if inspect.ismethod(item) else item for item in objects])

    def start(self) -> None:
        """Starts the workers now, and waits until they are ready."""
        owner = self._own()
        if supervisor := owner.start():
            supervisor.settled.wait()
        owner.books.check_open()

    def run_job(
        self,
        job_id: str,
        function: Callable[..., Any],
        args: Iterable[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        io: int | None = None,
        event: Event | None = None,
        counter: Counter | None = None,
        singleton: bool = False,
        collect_result: bool = True,
        serial: bool = False,
    ) -> None:
        """Starts `function(*args, **kwargs)` as a job, and returns at once. A job may call it too.

        `io` is the number of the I/O worker to run it. `event` is cleared now, and set when the last job
        that carries it ends. `counter` goes up now, and down when the job ends. A `singleton` runs once,
        however often its id is asked for. Without `collect_result` the result is dropped. A `serial` job
        runs here, before the call returns.
        """
        if not isinstance(job_id, str):
            raise TypeError(f"a job id is a str, not {type(job_id).__name__}")
        if "*" in job_id:
            raise ValueError(f"the job id {job_id!r} contains the wildcard '*'")
        if not callable(function):
            raise TypeError(f"a job's function must be callable, not {type(function).__name__}")
        if io is not None and (isinstance(io, bool) or operator.index(io) < 0):
            raise ValueError(f"io is the number of an I/O worker, counted from 0, not {io!r}")
        signals: tuple[Signal, ...] = () if event is None else (_expect(event, Event),)
        if counter is not None:
            signals += (_expect(counter, Counter),)
        order = Order(job_id, io, signals, bool(singleton), bool(collect_result))
        self._side().run_job(order, (function, tuple(args), dict(kwargs or ())), serial)

    def await_results(
        self,
        pattern: str,
        progress: str | None = None,
        timeout: float | None = None,
        *,
        return_exceptions: bool = False,
    ) -> Any:
        """Waits for the jobs whose ids match, and collects their results, which frees the ids.

        A pattern with `*` gives a list in the order of submission, and a plain id gives one value.
        `progress` is the title of a progress bar. If jobs failed, the first one's exception is raised and
        the others stay to be collected; with `return_exceptions`, exceptions take the place of results.
        After a `TimeoutError` nothing has been collected. `LookupError` means that no job matches.
        """
        if not isinstance(pattern, str):
            raise TypeError(f"a pattern is a str, not {type(pattern).__name__}")
        return waiting.await_results(self._own().books, pattern, progress, timeout, return_exceptions)

    def await_events(self, *events: Event, progress: str | None = None, timeout: float | None = None) -> None:
        """Waits until each event is set, and raises the exception of the first job with one that failed."""
        signals = [_expect(event, Event) for event in events]
        waiting.await_signals(self._side(), signals, progress, timeout)

    def await_counter(
        self, counter: Counter, progress: str | None = None, timeout: float | None = None
    ) -> None:
        """Waits until the counter is zero, and raises the exception of the first job with it that failed."""
        waiting.await_signals(self._side(), [_expect(counter, Counter)], progress, timeout)

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        """Starts `fn(*args, **kwargs)` as a job with no id, and returns its future."""
        return self._own().submit((fn, args, kwargs))

    def map(
        self,
        fn: Callable[..., _T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
    ) -> Iterator[_T]:
        """As `Executor.map`. Each job makes `chunksize` calls."""
        if chunksize < 1:
            raise ValueError("chunksize must be at least 1")
        if chunksize == 1:
            return super().map(fn, *iterables, timeout=timeout)
        calls = zip(*iterables, strict=False)
        chunks = iter(lambda: list(itertools.islice(calls, chunksize)), [])
        return itertools.chain.from_iterable(
            super().map(functools.partial(_each, fn), chunks, timeout=timeout)
        )

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Takes no more jobs, and ends the workers after the last. Results can still be collected."""
        owner = self._own()
        owner.stop(wait=False)
        for future in owner.books.futures() if cancel_futures else ():
            future.cancel()
        owner.stop(wait)

    def terminate(self) -> None:
        """Kills the workers. Every unfinished job fails with `concurrent.futures.BrokenExecutor`."""
        self._own().stop(wait=True, terminate=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self._own().finish_up(interrupted=isinstance(error, KeyboardInterrupt))

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._id,)

    def _own(self) -> Owner:
        owner = self._owner
        if owner is None or owner.pid != os.getpid():
            raise RuntimeError(
                "only the process that made a pool can do this; the pool's own jobs can call run_job,"
                " await_events and await_counter"
            )
        return owner

    def _side(self) -> Owner | worker.Worker:
        this = worker.current()
        return this if this is not None and this.outfit.pool_id == self._id else self._own()


def _find(pool_id: str) -> Pool:
    """The pool itself where it is known, and elsewhere a handle that serves its workers."""
    pool = _pools.get(pool_id)
    if pool is None:
        pool = _pools[pool_id] = Pool.__new__(Pool)
        pool._id, pool._owner = pool_id, None
    return pool


def _expect(signal: _T, kind: type) -> _T:
    if not isinstance(signal, kind):
        given = type(signal)
        raise TypeError(f"expected a shmpipe.{kind.__name__}, not {given.__module__}.{given.__qualname__}")
    return signal


def _each(function: Callable[..., _T], calls: list[tuple[Any, ...]]) -> list[_T]:
    return [function(*args) for args in calls]
