"""`Executor.map`: the results in order, up to the first failure, which cancels the calls after it."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from itertools import chain, islice
from typing import Any, cast

from .mapping.batching import Run
from .mapping.stream import Failed
from .owner import Owner


def in_batches(
    owner: Owner,
    function: Callable[..., Any],
    iterables: tuple[Iterable[Any], ...],
    buffersize: int | None,
    end: float,
    keep: object,
) -> Iterator[Any]:
    """The iterator keeps `keep` alive."""
    spread = len(iterables) != 1
    items: Iterable[Any] = zip(*iterables, strict=False) if spread else iterables[0]
    if spread and buffersize is None and all(type(each) in (list, tuple, range) for each in iterables):
        items = list(items)
    run = owner.map(function, spread)
    stream = run.stream
    more = None
    if buffersize is None and type(items) in (list, tuple, range):
        if not stream.add_at_once(items):
            stream.add_all(cast(Sequence[Any], items))
    else:
        more = iter(items)
        for item in islice(more, buffersize):
            owner.table.check_open()
            stream.add(item)
    if buffersize is None or stream.added < buffersize:
        more = None
        stream.close()
    return _batch_results(owner, run, more, end, keep)


def _batch_results(
    owner: Owner, run: Run, more: Iterator[Any] | None, end: float, _keep: object
) -> Iterator[Any]:
    stream = run.stream
    try:
        while (piece := stream.next_piece(end)) is not None:
            if isinstance(piece, Failed):
                raise piece.error
            if more is None:
                yield from piece
                continue
            for value in piece:
                for item in more:
                    owner.table.check_open()
                    stream.add(item)
                    break
                else:
                    more = iter(())
                    stream.close()
                yield value
    finally:
        stream.cancel()


def in_chunks(
    submit: Callable[..., Future[Any]],
    function: Callable[..., Any],
    iterables: tuple[Iterable[Any], ...],
    chunksize: int,
    buffersize: int | None,
    end: float,
) -> Iterator[Any]:
    calls = zip(*iterables, strict=False)
    if chunksize == 1:
        futures = (submit(function, *args) for args in calls)
    else:
        chunks = iter(lambda: list(islice(calls, chunksize)), [])
        futures = (submit(_call_each, function, chunk) for chunk in chunks)
    results = _future_results(deque(islice(futures, buffersize)), futures, end)
    return results if chunksize == 1 else chain.from_iterable(results)


def _future_results(started: deque[Future[Any]], more: Iterator[Future[Any]], end: float) -> Iterator[Any]:
    try:
        while started:
            started[0].exception(None if end == math.inf else end - time.monotonic())
            started.extend(islice(more, 1))
            yield started.popleft().result()
    finally:
        for future in started:
            future.cancel()


def _call_each(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    return [function(*args) for args in calls]
