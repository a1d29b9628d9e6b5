"""The pool as a `concurrent.futures.Executor`, beside the standard one and under real frameworks."""

import asyncio
import concurrent.futures
import multiprocessing
import os
import random
import threading
import time

import numpy as np
import pytest
from jobs import fail, identity, occupy
from support import DEADLINE

import shmpipe


@pytest.fixture(params=["standard", "shmpipe"])
def executor(request, fork):
    standard = request.param == "standard"
    with concurrent.futures.ProcessPoolExecutor(2, fork) if standard else shmpipe.Pool(2) as executor:
        yield executor


def thread_name():
    return threading.current_thread().name


class NameOfLoader:
    def __reduce__(self):
        return thread_name, ()


def stamp(block):
    return np.full_like(block, os.getpid())


def test_submit_gives_the_result_or_the_exception(executor):
    assert executor.submit(dict, [(1, 2)], fn=3).result() == {1: 2, "fn": 3}
    error = executor.submit(fail).exception()
    assert isinstance(error, ValueError) and "raise ValueError(message)" in str(error.__cause__)
    assert isinstance(executor.submit(identity, threading.Lock()).exception(), TypeError)


@pytest.mark.parametrize("chunksize", [1, 3])
def test_map_keeps_the_order(executor, chunksize):
    assert list(executor.map(pow, range(10), range(20), chunksize=chunksize)) == [n**n for n in range(10)]
    with pytest.raises(ValueError, match="invalid literal"):
        list(executor.map(int, "12x", chunksize=chunksize))
    with pytest.raises(TimeoutError):
        list(executor.map(time.sleep, [0.05], timeout=0, chunksize=chunksize))
    # Without a later job, the standard executor of Python 3.11.2 hangs in a shutdown after that cancel.
    assert list(executor.map(abs, [-1], chunksize=chunksize)) == [1]


def test_futures_work_with_the_modules_functions_and_callbacks(executor):
    futures, chained = (
        [executor.submit(identity, number) for number in range(20)],
        concurrent.futures.Future(),
    )
    assert {future.result() for future in concurrent.futures.as_completed(futures, DEADLINE)} == set(
        range(20)
    )
    executor.submit(int).add_done_callback(lambda _: chained.set_result(executor.submit(identity, "next")))
    assert chained.result(DEADLINE).result(DEADLINE) == "next"


def test_any_number_of_threads_wait_for_one_future_also_after_a_timeout():
    with shmpipe.Pool(1) as pool, concurrent.futures.ThreadPoolExecutor(3) as threads:
        release, future = occupy(pool), pool.submit(identity, 5)
        waits = [threads.submit(future.result, DEADLINE) for _ in range(3)]
        with pytest.raises(TimeoutError):
            future.result(0.02)
        assert "pending" in repr(future)
        release.set()
        assert [wait.result(DEADLINE / 2) for wait in waits] == [5] * 3


def test_a_shutdown_finishes_the_jobs_and_refuses_more(executor):
    futures = [executor.submit(identity, number) for number in range(50)]
    executor.shutdown()
    assert [future.result(0) for future in futures] == list(range(50))
    assert not multiprocessing.active_children()
    with pytest.raises(RuntimeError, match="shutdown"):
        executor.submit(int)


def test_only_a_job_that_has_not_started_can_be_cancelled():
    started, release, ran = shmpipe.Counter(1), shmpipe.Event(), shmpipe.Event()
    with shmpipe.Pool(1) as pool:
        pool.register(block := lambda: (started.decrement(), release.wait(DEADLINE)))
        running, queued = pool.submit(block), pool.submit(ran.set)
        assert started.wait(DEADLINE)
        assert (running.running(), queued.running()) == (True, False)
        assert (running.cancel(), queued.cancel(), queued.cancel()) == (False, True, True)
        assert concurrent.futures.wait([queued], 0).done == {queued}
        release.set()
    assert not ran.is_set() and not running.running() and not running.cancel()


def test_a_cancel_that_races_with_the_workers_tells_the_truth():
    runs, chance = shmpipe.zeros(3000, int), random.Random(9)
    with shmpipe.Pool(2) as pool:
        pool.register(run := lambda number: runs.__setitem__(number, runs[number] + 1))
        cancelled = []
        for number in range(len(runs)):
            future = pool.submit(run, number)
            sum(range(chance.randrange(300)))
            cancelled.append(future.cancel())
    assert runs.tolist() == [0 if gone else 1 for gone in cancelled]


def test_a_shutdown_can_cancel_the_futures():
    with shmpipe.Pool(1) as pool:
        release = occupy(pool)
        futures = [pool.submit(int) for _ in range(100)]
        pool.shutdown(wait=False, cancel_futures=True)
        release.set()
    assert all(future.cancelled() for future in futures)


def test_it_runs_under_asyncio():
    async def main():
        loop = asyncio.get_running_loop()
        assert await asyncio.gather(*(loop.run_in_executor(pool, pow, n, 2) for n in range(3))) == [0, 1, 4]
        with pytest.raises(ValueError, match="bad chunk"):
            await loop.run_in_executor(pool, fail)
        release = occupy(pool)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(loop.run_in_executor(pool, ran.set), 0.01)
        await asyncio.sleep(0)
        release.set()

    ran = shmpipe.Event()
    with shmpipe.Pool(1) as pool:
        asyncio.run(main())
    assert not ran.is_set()


def test_results_can_be_awaited_and_a_cancelled_wait_loses_nothing():
    async def main():
        assert await asyncio.gather(*(pool.submit(pow, n, 2) for n in range(3))) == [0, 1, 4]
        with pytest.raises(ValueError, match="bad chunk"):
            await pool.submit(fail)
        done, counter = shmpipe.Event(), shmpipe.Counter()
        pool.run_job("job:0", identity, (1,))
        release, future = occupy(pool, "job:1", event=done, counter=counter), pool.submit(identity, 5)
        waits = [
            lambda: future,
            lambda: pool.await_results_async("job:*"),
            lambda: pool.await_events_async(done),
            lambda: pool.await_counter_async(counter),
        ]
        for wait in waits:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(wait(), 0.01)
        asyncio.get_running_loop().call_later(0.01, release.set)
        assert await asyncio.gather(*(wait() for wait in waits)) == [5, [1, None], None, None]
        pool.run_job("bad", fail, counter=counter)
        with pytest.raises(ValueError, match="bad chunk"):
            await pool.await_counter_async(counter)
        assert isinstance(await pool.await_results_async("bad", return_exceptions=True), ValueError)

    with shmpipe.Pool(1) as pool:
        asyncio.run(main())


def test_a_caller_that_waits_receives_its_own_result_but_runs_no_callback():
    def callback(_):
        threads.add(threading.current_thread().name)

    threads, loaders = set(), set()
    with shmpipe.Pool(1) as pool:
        for number in range(300):
            loaders.add(pool.submit(NameOfLoader).result())
            if number % 10 == 0:
                release = occupy(pool, collect_result=False, job_id=str(number))
                pool.submit(int).add_done_callback(callback)
                release.set()
    assert threading.current_thread().name in loaders and threads == {"shmpipe-pool"}


def test_threads_that_submit_and_wait_each_get_their_own_results():
    def work(base):
        return all(pool.submit(identity, base + n).result(DEADLINE) == base + n for n in range(1000))

    with shmpipe.Pool(2) as pool, concurrent.futures.ThreadPoolExecutor(4) as threads:
        pool.start()
        assert all(threads.map(work, range(0, 4000, 1000)))


def test_it_schedules_a_dask_array_computation():
    import dask.array as da

    data = shmpipe.share(np.random.default_rng(1).normal(size=(600, 400)))
    array = da.from_array(data, chunks=(300, 200))
    with shmpipe.Pool(2) as pool:
        covariance = ((array - array.mean(axis=0)).T @ (array - array.mean(axis=0))).compute(scheduler=pool)
        pids = np.unique(array.map_blocks(stamp).compute(scheduler=pool))
        doubled = array.map_blocks(lambda block: block * 2).compute(scheduler="processes", pool=pool)
        assert np.array_equal(doubled, data * 2)
        assert set(pids) <= {child.pid for child in multiprocessing.active_children()}
    np.testing.assert_allclose(covariance, np.cov(data.T) * 599, atol=1e-9)
