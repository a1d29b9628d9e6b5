"""Times shmpipe's Pool beside multiprocessing.Pool and ProcessPoolExecutor, each with two workers.

    python benches/pool.py [--rounds N] [WORK ...]

It needs a release build. Each figure is the median of the rounds. A round of all works takes 2 minutes.
"""

import asyncio
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import FORK, Measure, Work, die_with_parent, main

import shmpipe
import shmpipe.multiprocessing

WORKERS = 2
ARRAY_BYTES = 64 << 20
IDLE_SECONDS = 2

Apply = Callable[[Any, Callable[..., Any], tuple[Any, ...]], Any]

ours = partial(shmpipe.Pool, WORKERS)
standard_pool = partial(FORK.Pool, WORKERS, die_with_parent)
drop_in_pool = partial(shmpipe.multiprocessing.get_context("fork").Pool, WORKERS)
standard_executor = partial(ProcessPoolExecutor, WORKERS, FORK, die_with_parent)


def nothing() -> None:
    pass


def successor(number: int) -> int:
    return number + 1


def square(number: int) -> int:
    return number * number


def describe(record: tuple[int, str]) -> dict[str, Any]:
    return {"number": record[0], "name": record[1].upper()}


def total(record: dict[str, Any]) -> float:
    return sum(record["values"])


def uneven(number: int) -> int:
    """The slow calls lie together, at the end."""
    if number >= 990:
        time.sleep(0.02)
    return number


def touch(array: Any) -> Any:
    array[0] += 1
    return array


def by_id(pool: shmpipe.Pool, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    pool.run_job("job", function, args)
    return pool.await_results("job")


def by_future(pool: Executor, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return pool.submit(function, *args).result()


def by_apply(pool: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return pool.apply(function, args)


def round_trip(make: Callable[[], Any], apply: Apply, count: int, *call: Any) -> float:
    function, args = call[0], call[1:]
    with make() as pool:
        for _ in range(1 + count // 10):
            apply(pool, function, args)
        began = time.perf_counter()
        for _ in range(count):
            apply(pool, function, args)
        return (time.perf_counter() - began) / count


def on_one_core(measure: Measure) -> float:
    """A pool that sleeps on pipes is often at its best where no wake-up crosses to another core."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        return measure()
    finally:
        os.sched_setaffinity(0, allowed)


def array_job(make: Callable[[], Any], apply: Apply, count: int, shared: bool) -> float:
    values = np.arange(ARRAY_BYTES // 8)
    return round_trip(make, apply, count, touch, shmpipe.share(values) if shared else values)


def many_futures(make: Callable[[], Executor], count: int) -> float:
    with make() as pool:
        pool.submit(nothing).result()
        began = time.perf_counter()
        futures = [pool.submit(successor, number) for number in range(count)]
        total = sum(future.result() for future in futures)
        seconds = time.perf_counter() - began
    assert total == count * (count + 1) // 2
    return seconds


def chunked_map(make: Callable[[], Executor], count: int) -> float:
    with make() as pool:
        pool.submit(nothing).result()
        began = time.perf_counter()
        total = sum(pool.map(successor, range(count), chunksize=1000))
        seconds = time.perf_counter() - began
    assert total == count * (count + 1) // 2
    return seconds


def mapped(make: Callable[[], Any], method: str, function: Callable[[Any], Any], items: Any) -> float:
    """A map with no tuning argument, on a pool whose workers have started."""
    with make() as pool:
        list(getattr(pool, method)(function, items[:100]))
        began = time.perf_counter()
        results = list(getattr(pool, method)(function, items))
        seconds = time.perf_counter() - began
    assert len(results) == len(items) and results[::1000] == [function(item) for item in items[::1000]]
    return seconds


def awaited_trip(make: Callable[[], Executor], count: int) -> float:
    """Each pool is awaited in the way that it offers."""

    async def trips(pool: Any) -> float:
        in_executor = partial(asyncio.get_running_loop().run_in_executor, pool)
        submit = pool.submit if isinstance(pool, shmpipe.Pool) else in_executor
        await submit(nothing)
        began = time.perf_counter()
        for _ in range(count):
            await submit(nothing)
        return (time.perf_counter() - began) / count

    with make() as pool:
        return asyncio.run(trips(pool))


def against_standard(
    measure: Callable[..., float], make: Any, name: str, *args: Any, target: float = 1
) -> Work:
    standard = partial(measure, standard_pool, *args)
    return Work(partial(measure, make, *args), {f"multiprocessing.Pool.{name}": (standard, target)})


def with_one_core(work: Work) -> Work:
    peers = {name: (partial(on_one_core, measure), 1.0) for name, (measure, _) in work.peers.items()}
    return Work(partial(on_one_core, work.ours), peers)


def many_ids(count: int) -> float:
    with ours() as pool:
        pool.start()
        began = time.perf_counter()
        for number in range(count):
            pool.run_job(f"job:{number}", successor, (number,))
        total = sum(pool.await_results("job:*"))
        seconds = time.perf_counter() - began
    assert total == count * (count + 1) // 2
    return seconds


def idle_cpu_seconds(workers: int) -> float:
    """The CPU time of the owner and the workers together, for each second after the first idle one."""

    def workers_used() -> float:
        files = [Path(f"/proc/{child.pid}/schedstat") for child in multiprocessing.active_children()]
        return sum(int(file.read_text().split()[0]) for file in files) / 1e9

    with shmpipe.Pool(workers, io_workers=1) as pool:
        pool.start()
        list(pool.map(successor, range(1000)))
        time.sleep(1)
        # In this order the reading of the files is not counted.
        before = workers_used() + time.process_time()
        time.sleep(IDLE_SECONDS)
        return (time.process_time() + workers_used() - before) / IDLE_SECONDS


standard_trip = partial(round_trip, standard_pool, by_apply, 1_000, nothing)
APPLY = {"multiprocessing.Pool.apply": (standard_trip, 6)}
EXECUTOR = {"ProcessPoolExecutor": (partial(many_futures, standard_executor, 100_000), 5)}
NUMBERS = range(100_000)
RECORDS = [(number, f"record {number}") for number in NUMBERS]
DICTS = [{"number": number, "values": [number, 0.5]} for number in NUMBERS]
# Each is also timed on one core.
EVERYDAY = {
    "round-trip": Work(partial(round_trip, ours, by_id, 5_000, nothing), APPLY),
    "round-trip-future": Work(partial(round_trip, ours, by_future, 5_000, nothing), APPLY),
    "round-trip-await": Work(
        partial(awaited_trip, ours, 2_000),
        {"ProcessPoolExecutor": (partial(awaited_trip, standard_executor, 500), 1)},
    ),
    "map": against_standard(mapped, ours, "map", "map", square, NUMBERS),
    "map-records": against_standard(mapped, ours, "map", "map", describe, RECORDS),
    "map-dicts": against_standard(mapped, ours, "map", "map", total, DICTS),
    "map-uneven": against_standard(mapped, ours, "map", "map", uneven, range(1000)),
    "drop-in-apply": against_standard(round_trip, drop_in_pool, "apply", by_apply, 1_000, nothing),
}
WORKS = {
    **EVERYDAY,
    **{f"one-core-{name}": with_one_core(work) for name, work in EVERYDAY.items()},
    "100k": Work(partial(many_ids, 100_000), EXECUTOR),
    "100k-futures": Work(partial(many_futures, ours, 100_000), EXECUTOR),
    "million-chunked": Work(
        partial(chunked_map, ours, 10**6),
        {"ProcessPoolExecutor": (partial(chunked_map, standard_executor, 10**6), 1)},
    ),
    "million": Work(partial(many_ids, 10**6), {"12 times 100k": (lambda: 12 * many_ids(100_000), 1)}),
    "million-futures": Work(
        partial(many_futures, ours, 10**6), {"12 times 100k": (lambda: 12 * many_futures(ours, 100_000), 1)}
    ),
    # The peers get an ordinary array: once shmpipe is imported, they too pass a shared one by reference.
    "shared-array": Work(
        partial(array_job, ours, by_id, 2_000, True),
        {
            "multiprocessing.Pool.apply": (partial(array_job, standard_pool, by_apply, 1, False), 100),
            "ProcessPoolExecutor": (partial(array_job, standard_executor, by_future, 1, False), 100),
        },
    ),
    "idle": Work(partial(idle_cpu_seconds, WORKERS), {"1% of a core": (lambda: 0.01, 1)}),
    "idle-64-workers": Work(partial(idle_cpu_seconds, 64), {"1% of a core": (lambda: 0.01, 1)}),
}

if __name__ == "__main__":
    main(__doc__, WORKS)
