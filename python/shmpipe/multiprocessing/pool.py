"""`multiprocessing.pool`, with a `Pool` that runs on shmpipe's."""

# mypy: disable-error-code="attr-defined"

import functools
import math
import os
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping
from multiprocessing import pool as _standard
from multiprocessing.process import BaseProcess
from types import BuiltinFunctionType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

from .._native import all_constant
from .._pool.common.batches import MOST_CALLS
from .._pool.owner import MOST_WORKERS, Owner, Plan
from .._pool.processes.worker import Settings
from . import _pool_results, _processes
from ._pool_results import Callback
from ._standard_names import names_of

__all__ = ["Pool", "ThreadPool"]

_T = TypeVar("_T")

ThreadPool = _standard.ThreadPool

# How long `terminate` gives a worker that handles SIGTERM, before it kills it.
_GRACE_SECONDS = 5.0


class Pool(_standard.Pool):
    """As `multiprocessing.pool.Pool`. If a worker is killed, its job fails with `shmpipe.WorkerDied`."""

    def __init__(
        self,
        processes: int | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        maxtasksperchild: int | None = None,
        context: Any = None,
    ) -> None:
        self._state = _standard.INIT
        self._pool: list[BaseProcess] = []
        if processes is None:
            processes = getattr(os, "process_cpu_count", os.cpu_count)() or 1
        if not 1 <= processes <= MOST_WORKERS:
            raise ValueError(f"Number of processes must be at least 1, and at most {MOST_WORKERS}")
        if maxtasksperchild is not None and (not isinstance(maxtasksperchild, int) or maxtasksperchild <= 0):
            raise ValueError("maxtasksperchild must be a positive int or None")
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        self._ctx = context or SimpleNamespace(Process=_processes.Process)
        self._processes, self._maxtasksperchild = processes, maxtasksperchild
        self._initializer, self._initargs = initializer, initargs
        # The standard result classes keep the unfinished ones here.
        self._cache: dict[int, Any] = {}
        # The threads that read the iterables of `imap`, which a closed pool still waits for.
        self._feeders: set[threading.Thread] = set()
        settings = Settings(
            None if initializer is None else functools.partial(initializer, *initargs),
            most_jobs=maxtasksperchild or math.inf,
            catches_everything=False,
            unpicklable=_standard.MaybeEncodingError,
        )
        make_process = functools.partial(_make_process, self.Process, self._ctx)
        self._owner = Owner(
            Plan(
                processes,
                make_process,
                settings,
                by_value=True,
                grace_seconds=_GRACE_SECONDS,
                finishes_at_exit=False,
                processes=self._pool,
            )
        )
        self._owner.start()
        weakref.finalize(self, self._owner.close).atexit = False
        self._state = _standard.RUN

    def apply_async(
        self,
        func: Callable[..., _T],
        args: Iterable[Any] = (),
        kwds: Mapping[str, Any] = {},
        callback: Callback = None,
        error_callback: Callback = None,
    ) -> _standard.AsyncResult[_T]:
        """Starts `func(*args, **kwds)`."""
        self._check_running()
        call: Any = func, args, kwds
        if type(args) is not tuple or type(kwds) is not dict:
            # They are unpacked in the worker, where a mistake in them fails the job.
            call = _apply, call, {}
        if not (callback or error_callback):
            return _pool_results.JobResult(self._owner, self._owner.submit(call))
        result: Any = _standard.ApplyResult(self, *self._guarded(callback, error_callback))
        job = self._owner.submit(call, lambda outcome: result._set(0, _pool_results.as_standard(outcome)))
        if not job.number and job.outcome is not None:
            result._set(0, _pool_results.as_standard(job.outcome))
        return result  # type: ignore[no-any-return]

    def imap(self, func: Callable[[Any], _T], iterable: Iterable[Any], chunksize: int | None = 1) -> Any:
        """The results of `func` on each item, in order, as they come."""
        return self._imap(func, iterable, chunksize, ordered=True)

    def imap_unordered(
        self, func: Callable[[Any], _T], iterable: Iterable[Any], chunksize: int | None = 1
    ) -> Any:
        """As `imap`, in any order."""
        return self._imap(func, iterable, chunksize, ordered=False)

    def close(self) -> None:
        """Takes no more work. The workers exit when all is done."""
        if self._state == _standard.RUN:
            self._state = _standard.CLOSE
            self._stop_if_fed()

    def terminate(self) -> None:
        """Stops the workers now. Unfinished results raise `BrokenExecutor`, and call no callback."""
        self._state = _standard.TERMINATE
        self._terminate()

    def join(self) -> None:
        """Waits until the workers have exited. Call `close` or `terminate` first."""
        if self._state == _standard.RUN:
            raise ValueError("Pool is still running")
        self._owner.join()

    def __del__(self, _warn: Any = warnings.warn, RUN: str = _standard.RUN) -> None:
        if getattr(self, "_state", None) == RUN:
            _warn(f"unclosed running multiprocessing pool {self!r}", ResourceWarning, source=self)

    def _terminate(self) -> None:
        # A forked child has a copy of the pool, but none of its workers.
        if self._owner.pid == os.getpid():
            self._owner.stop(wait=True, terminate=True)

    def _repopulate_pool(self) -> None:
        """There is nothing to do: a worker is replaced as soon as it ends."""

    def _check_running(self) -> None:
        if self._state != _standard.RUN:
            raise ValueError("Pool not running")
        if self._owner.pid != os.getpid():
            raise RuntimeError("only the process that made a pool can use it")

    def _map_async(
        self,
        func: Callable[..., Any],
        iterable: Any,
        mapper: Callable[..., Any],
        chunksize: int | None = None,
        callback: Callback = None,
        error_callback: Callback = None,
    ) -> Any:
        """The base class makes `map`, `starmap` and their asynchronous forms of this."""
        self._check_running()
        items = iterable if hasattr(iterable, "__len__") else list(iterable)
        if chunksize is None:
            chunksize = -(-len(items) // (4 * self._processes))
        size = chunksize if len(items) else 0
        result: Any = _standard.MapResult(self, size, len(items), *self._guarded(callback, error_callback))
        _pool_results.Chunks(self._owner, result, mapper, func, items, size).start()
        return result

    def _imap(self, func: Callable[..., Any], items: Iterable[Any], chunksize: Any, ordered: bool) -> Any:
        self._check_running()
        if chunksize < 1:
            raise ValueError(f"Chunksize must be 1+, not {chunksize:n}")
        # Calls can share a batch only where nobody can tell: each task is due a fresh copy of its function.
        largest = MOST_CALLS if self._maxtasksperchild is None and _is_stateless(func) else 1
        if chunksize != 1:
            func, items = functools.partial(_map_chunk, func), _pool_results.chunks_of(items, chunksize)
        run = self._owner.map(func, False, ordered, largest)
        if not _pool_results.is_huge(items) and run.stream.add_at_once(items):
            run.stream.close()
        else:
            feeder = threading.Thread(target=self._feed, args=(run, items), name="shmpipe-imap", daemon=True)
            self._feeders.add(feeder)
            try:
                feeder.start()
            except Exception:
                self._feeders.discard(feeder)
                raise
        results: Any = (_pool_results.StreamIterator if ordered else _pool_results.UnorderedStreamIterator)(
            run
        )
        return results if chunksize == 1 else (value for chunk in results for value in chunk)

    def _feed(self, run: Any, items: Iterable[Any]) -> None:
        try:
            _pool_results.feed(self._owner, run, items)
        finally:
            self._feeders.discard(threading.current_thread())
            self._stop_if_fed()

    def _stop_if_fed(self) -> None:
        if self._state == _standard.CLOSE and not self._feeders and self._owner.pid == os.getpid():
            self._owner.stop(wait=False)

    def _guarded(self, callback: Callback, error_callback: Callback) -> tuple[Any, Any]:
        return _pool_results.guarded(callback, self), _pool_results.guarded(error_callback, self)


def _make_process(factory: Callable[..., BaseProcess], context: Any, name: str, **call: Any) -> BaseProcess:
    process = factory(context, **call)
    process.name = process.name.replace("Process", "PoolWorker")
    process.daemon = True
    return process


def _apply(function: Callable[..., _T], args: Iterable[Any], kwds: Mapping[str, Any]) -> _T:
    return function(*args, **kwds)


def _map_chunk(function: Callable[..., _T], chunk: Iterable[Any]) -> list[_T]:
    return list(map(function, chunk))


def _is_stateless(function: object) -> bool:
    """Whether loading its pickle always gives the same, whatever calls were made on an earlier copy."""
    if type(function) is functools.partial:
        return _is_stateless(function.func) and all_constant([*function.args, *function.keywords.values()])
    if type(function) is BuiltinFunctionType:
        return isinstance(function.__self__, ModuleType | None)
    return isinstance(function, FunctionType | type)


__getattr__ = names_of(_standard)
