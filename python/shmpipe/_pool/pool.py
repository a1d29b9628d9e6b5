"""The public face of a pool, in its owner and in its workers."""

import functools
import inspect
import multiprocessing
import operator
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, ParamSpec, Self, TypeVar

from .._native import Counter, Event
from .._wait import deadline
from . import executor_map, waiting
from .common import cpus
from .future import JobFuture
from .jobs.job import Options, Tracker
from .owner import MOST_WORKERS, Owner, Plan, serial_job
from .processes import worker

_T = TypeVar("_T")
_P = ParamSpec("_P")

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
        if workers < 1 or io_workers < 0 or workers + io_workers > MOST_WORKERS:
            raise ValueError(
                f"a pool needs at least 1 worker, 0 or more io_workers, and at most {MOST_WORKERS} in all"
            )
        if start_method not in multiprocessing.get_all_start_methods():
            raise ValueError(f"start_method must be 'fork', 'spawn' or 'forkserver', not {start_method!r}")
        first_call = None if initializer is None else functools.partial(initializer, *initargs)
        context: Any = multiprocessing.get_context(start_method)
        settings = worker.Settings(first_call, compute_cpus, io_cpus)
        owner = Owner(Plan(workers, context.Process, settings, io_workers, serial))
        self._id = owner.id
        self._owner: Owner | None = owner
        # Dask reads this to decide how many tasks to keep in flight.
        self._max_workers = workers
        _pools[self._id] = self
        weakref.finalize(self, owner.close).atexit = False

    @staticmethod
    def current() -> "Pool":
        """The pool whose job is running."""
        pid, pool_id = serial_job.get()
        if pid == os.getpid():
            return _find(pool_id)
        if this := worker.current():
            return _find(this.pool_id)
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
        owner.table.check_open()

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
        trackers: tuple[Tracker, ...] = () if event is None else (_expect(event, Event),)
        if counter is not None:
            trackers += (_expect(counter, Counter),)
        options = Options(job_id, io, trackers, bool(singleton), bool(collect_result))
        self._side().run_job(options, (function, tuple(args), dict(kwargs or ())), serial)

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
        return waiting.await_results(self._own().delivery, pattern, progress, timeout, return_exceptions)

    def await_events(self, *events: Event, progress: str | None = None, timeout: float | None = None) -> None:
        """Waits until each event is set, and raises the exception of the first job with one that failed."""
        trackers = [_expect(event, Event) for event in events]
        waiting.await_trackers(self._side(), trackers, progress, timeout)

    def await_counter(
        self, counter: Counter, progress: str | None = None, timeout: float | None = None
    ) -> None:
        """Waits until the counter is zero, and raises the exception of the first job with it that failed."""
        waiting.await_trackers(self._side(), [_expect(counter, Counter)], progress, timeout)

    async def await_results_async(self, pattern: str, *, return_exceptions: bool = False) -> Any:
        """As `await_results`, in asyncio. If it is cancelled, nothing has been collected."""
        return await waiting.await_results_async(self._own().delivery, pattern, return_exceptions)

    async def await_events_async(self, *events: Event) -> None:
        """As `await_events`, in asyncio. Cancelling it changes nothing."""
        await waiting.await_trackers_async(self._own(), [_expect(event, Event) for event in events])

    async def await_counter_async(self, counter: Counter) -> None:
        """As `await_counter`, in asyncio. Cancelling it changes nothing."""
        await waiting.await_trackers_async(self._own(), [_expect(counter, Counter)])

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> JobFuture[_T]:
        """Starts `fn(*args, **kwargs)` as a job with no id, and returns its future, which can be awaited."""
        owner = self._own()
        return JobFuture(owner.delivery, owner.submit((fn, args, kwargs)))

    def map(
        self,
        fn: Callable[..., _T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int | None = None,
        buffersize: int | None = None,
    ) -> Iterator[_T]:
        """As `Executor.map`. Each job makes `chunksize` calls, or by default as many as take a moment.

        With `buffersize`, only that many items, or chunks, are started ahead of the results that have been
        taken, so the iterables may be endless.
        """
        if chunksize is not None and chunksize < 1:
            raise ValueError("chunksize must be at least 1")
        if buffersize is not None and not isinstance(buffersize, int):
            raise TypeError("buffersize must be an integer or None")
        if buffersize is not None and buffersize < 1:
            raise ValueError("buffersize must be None or > 0")
        owner, end = self._own(), deadline(timeout)
        if chunksize is not None or owner.plan.serial:
            return executor_map.in_chunks(self.submit, fn, iterables, chunksize or 1, buffersize, end)
        # The iterator may start more jobs, so it must keep the pool from being dropped.
        return executor_map.in_batches(owner, fn, iterables, buffersize, end, self if buffersize else None)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Takes no more jobs, and ends the workers after the last. Results can still be collected."""
        owner = self._own()
        owner.stop(wait=False)
        if cancel_futures:
            owner.cancel_futures()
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
        return this if this is not None and this.pool_id == self._id else self._own()


def _find(pool_id: str) -> Pool:
    """The pool itself where it is known, and elsewhere a handle that serves its workers."""
    pool = _pools.get(pool_id)
    if pool is None:
        pool = _pools[pool_id] = Pool.__new__(Pool)
        pool._id, pool._owner = pool_id, None
    return pool


def _expect(tracker: _T, kind: type) -> _T:
    if not isinstance(tracker, kind):
        given = type(tracker)
        raise TypeError(f"expected a shmpipe.{kind.__name__}, not {given.__module__}.{given.__qualname__}")
    return tracker
