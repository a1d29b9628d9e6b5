"""shmpipe.multiprocessing's context in the libraries that take one, or take its name."""

import multiprocessing.pool
import signal
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from support import DEADLINE

import shmpipe
import shmpipe.multiprocessing as mp


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    return mp.get_context(request.param)


def test_an_executor_runs_jobs_and_reports_errors(context):
    shared = shmpipe.zeros(3)
    with ProcessPoolExecutor(2, mp_context=context) as executor:
        assert list(executor.map(abs, range(-300, 0))) == list(range(300, 0, -1))
        large = executor.submit(np.ones, 1 << 20).result()
        assert large.sum() == 1 << 20 and not shmpipe.is_shared(large)
        executor.submit(np.copyto, shared, 4).result()
        assert shared.tolist() == [4, 4, 4]
        assert isinstance(executor.submit(int, "x").exception(), ValueError)
        assert isinstance(executor.submit(memoryview, b"cannot be pickled").exception(), TypeError)


def test_an_executor_learns_of_a_killed_worker(context):
    with ProcessPoolExecutor(2, mp_context=context) as executor, pytest.raises(BrokenProcessPool):
        executor.submit(signal.raise_signal, signal.SIGKILL).result(DEADLINE)


def test_an_executor_replaces_its_workers():
    with ProcessPoolExecutor(1, mp.get_context("forkserver"), max_tasks_per_child=1) as executor:
        assert list(executor.map(abs, [-1, -2, -3])) == [1, 2, 3]


def test_the_standard_pool_and_a_manager_take_the_context(context):
    with multiprocessing.pool.Pool(2, context=context) as pool, context.Manager() as manager:
        seen = manager.list()
        pool.map(seen.append, range(50))
        assert sorted(seen) == list(range(50))


def test_joblib_runs_on_it(context):
    import joblib

    def sums(parallel):
        # The larger ones go through joblib's own pickler, as files.
        return parallel(joblib.delayed(np.sum)(np.ones(1 << power)) for power in range(19))

    with joblib.Parallel(2, backend=context) as parallel:
        assert type(parallel._backend._pool._inqueue._rlock) is mp.synchronize.Lock
        assert sums(parallel) == [1 << power for power in range(19)]


@pytest.mark.parametrize("shared_memory", [True, False])
def test_gymnasium_takes_the_name(shared_memory):
    import gymnasium

    def episode(environments):
        steps = [environments.reset(seed=5)[0]]
        steps += [environments.step(np.array([0, 1, step % 2]))[:4] for step in range(60)]
        environments.close()
        return steps

    makers = [lambda: gymnasium.make("CartPole-v1")] * 3
    # Its makers are pickled by value, so this works under every start method.
    ours = gymnasium.vector.AsyncVectorEnv(makers, shared_memory=shared_memory, context="shmpipe")
    assert type(ours.parent_pipes[0]).__module__.startswith("shmpipe.")
    np.testing.assert_equal(episode(ours), episode(gymnasium.vector.SyncVectorEnv(makers)))


def kind_of_process():
    return type(mp.current_process()).__module__


def test_dask_takes_the_name():
    import dask
    import dask.array

    with dask.config.set({"multiprocessing.context": "shmpipe", "scheduler": "processes", "num_workers": 2}):
        assert dask.delayed(kind_of_process)().compute().startswith("shmpipe.")
        assert (dask.array.ones(1 << 20, chunks=1 << 18) * 2).sum().compute() == 2 << 20
