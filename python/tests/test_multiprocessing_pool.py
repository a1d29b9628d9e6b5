"""`shmpipe.multiprocessing.Pool`, beside the standard one. CPython's own tests cover the plain uses."""

import functools
import itertools
import multiprocessing
import multiprocessing.pool
import os
import queue
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest
from jobs import die, fail, identity, increment
from support import DEADLINE, run, until

import shmpipe
import shmpipe.multiprocessing as mp

LARGE = 40_000


class Tally:
    def __init__(self):
        self.calls = 0

    def __call__(self, _):
        self.calls += 1
        return self.calls


def pid(_=None):
    return os.getpid()


def fail_at_multiples(of, action, number):
    return action() if number % of == of - 1 else number


def fail_with_a_lock():
    raise ValueError(threading.Lock())


def identify():
    process = multiprocessing.current_process()
    return process.name, process.daemon, process.pid, multiprocessing.parent_process().pid


def outcomes(results):
    while True:
        try:
            yield results.next(DEADLINE)
        except StopIteration:
            return
        except (ValueError, TypeError, shmpipe.WorkerDied) as error:
            yield type(error)


@pytest.fixture(params=[multiprocessing, mp], ids=["standard", "shmpipe"])
def either(request):
    return request.param.get_context("fork")


@pytest.fixture
def ours():
    return mp.get_context("fork")


def test_the_module_has_the_standard_names_and_classes(ours):
    assert all(hasattr(mp.pool, name) for name in vars(multiprocessing.pool))
    with ours.Pool(1) as pool:
        assert type(pool) is mp.pool.Pool and isinstance(pool, multiprocessing.pool.Pool)
        assert isinstance(pool.apply_async(int), mp.pool.AsyncResult)
        assert isinstance(pool.map_async(int, "1"), mp.pool.MapResult)
        assert isinstance(pool.imap_unordered(int, "1"), mp.pool.IMapUnorderedIterator)
        assert "state=RUN pool_size=1" in repr(pool)


def test_a_killed_worker_fails_its_job_under_every_start_method(context):
    errors = []
    with mp.get_context(context.get_start_method()).Pool(1) as pool:
        with pytest.raises(shmpipe.WorkerDied, match="SIGKILL"):
            pool.apply_async(die, error_callback=errors.append).get(DEADLINE)
        assert pool.map(abs, [-1, -2]) == [1, 2] and len(errors) == 1


def test_every_call_reports_a_worker_that_exits(ours):
    with ours.Pool(2) as pool:
        for call in (lambda: pool.apply(sys.exit, (3,)), lambda: pool.map(os._exit, [3])):
            with pytest.raises(shmpipe.WorkerDied, match="status 3"):
                call()
        results = pool.imap(functools.partial(fail_at_multiples, 1000, die), range(3000))
        assert list(outcomes(results)) == [shmpipe.WorkerDied if n % 1000 == 999 else n for n in range(3000)]


def killer(number):
    return fail_at_multiples(1000, die, number)


@pytest.mark.parametrize("method", ["imap", "imap_unordered"])
def test_in_a_batch_only_the_call_that_was_killed_fails(ours, method):
    with ours.Pool(2) as pool:
        results = list(outcomes(getattr(pool, method)(killer, iter(range(5000)))))
    expected = [shmpipe.WorkerDied if n % 1000 == 999 else n for n in range(5000)]
    assert results == expected if method == "imap" else sorted(results, key=str) == sorted(expected, key=str)


def test_imap_goes_on_after_each_failure(either):
    items = ["1", "x", threading.Lock(), "4"] * 100
    with either.Pool(2) as pool:
        assert list(outcomes(pool.imap(int, items))) == [1, ValueError, TypeError, 4] * 100


def test_imap_reads_an_iterable_that_waits_for_its_results(either):
    inputs = queue.SimpleQueue()
    with either.Pool(2) as pool:
        results = pool.imap(abs, iter(inputs.get, None))
        with pytest.raises(multiprocessing.TimeoutError):
            results.next(0.01)
        for number in range(50):
            inputs.put(-number)
            assert results.next(DEADLINE) == number
        pool.close()
        inputs.put(-7), inputs.put(None)
        pool.join()
        assert list(results) == [7]


def test_imap_reads_an_endless_iterable_only_as_the_workers_need_it(ours):
    numbers = itertools.count()
    with ours.Pool(1) as pool:
        results = pool.imap(time.sleep, (0.01 for _ in numbers))
        assert list(itertools.islice(results, 5)) == [None] * 5
    pool.join()
    assert next(numbers) < 1000
    until(lambda: all(thread.name != "shmpipe-imap" for thread in threading.enumerate()))


def test_each_task_gets_a_fresh_copy_of_its_function(either):
    with either.Pool(1) as pool:
        assert set(pool.imap(Tally(), range(300))) == {1}
        assert list(pool.imap(Tally(), range(6), 3)) == pool.map(Tally(), range(6), 3) == [1, 2, 3] * 2


def test_an_ordinary_array_is_a_value_and_a_shared_one_is_shared(ours):
    array, shared = np.zeros(LARGE), shmpipe.zeros(3)
    with ours.Pool(1) as pool:
        assert not pool.apply(shmpipe.is_shared, (array,)) and not any(pool.imap(shmpipe.is_shared, [array]))
        results = [pool.apply(increment, (array,)), *pool.map(increment, [array] * 5, 1)]
        results += pool.imap(increment, [array] * 5)
        pool.apply(increment, (shared,))
    assert all((result == 1).all() and not shmpipe.is_shared(result) for result in results)
    assert not array.any() and shared.all()


def test_maxtasksperchild_counts_each_item_of_imap_and_each_chunk_of_map(either):
    with either.Pool(1, maxtasksperchild=2) as pool:
        assert len(set(pool.imap(pid, range(8)))) == 4
        assert len(set(pool.map(pid, range(8), 2))) == 2


def test_workers_and_their_replacements_are_named_daemons(either):
    with either.Pool(1, maxtasksperchild=1) as pool:
        first, second = pool.apply(identify), pool.apply(identify)
    for name, daemon, _, parent in (first, second):
        assert name.startswith("ForkPoolWorker-") and daemon and parent == os.getpid()
    assert first[0] != second[0] and first[2] != second[2]


def test_a_subclass_can_make_its_own_processes_and_override_calls(either):
    class Parent(either.Process):
        daemon = property(lambda _: False, lambda *_: None)

    class Nesting(sys.modules[type(either).__module__.replace("context", "pool")].Pool):
        @staticmethod
        def Process(_, *args, **kwargs):
            return Parent(*args, **kwargs)

        def apply_async(self, *args, **kwargs):
            calls.append(args[0])
            return super().apply_async(*args, **kwargs)

    calls = []
    with Nesting(1, maxtasksperchild=1) as pool:
        assert [pool.apply(identify)[1] for _ in range(2)] == [False, False] and calls == [identify] * 2


def test_what_cannot_be_pickled_fails_as_in_the_standard_pool(either):
    errors = []
    with either.Pool(1) as pool:
        for function in (threading.Lock, fail_with_a_lock):
            with pytest.raises(multiprocessing.pool.MaybeEncodingError):
                pool.apply(function)
        pool.apply_async(identity, (threading.Lock(),), error_callback=errors.append).wait(DEADLINE)
        pool.map_async(identity, [1, threading.Lock()] * 20, 1, error_callback=errors.append).wait(DEADLINE)
        pool.apply_async(abs, 5, error_callback=errors.append).wait(DEADLINE)
        assert list(map(type, errors)) == [TypeError] * 3 and pool.apply(max, [1, 2]) == 2


def test_a_closed_pool_finishes_a_long_map(either):
    with either.Pool(2) as pool:
        result = pool.map_async(abs, range(500), 1)
        pool.close()
        pool.join()
        assert result.get(0) == list(range(500))


def test_a_callback_can_start_work_and_one_that_raises_harms_nothing(ours, caplog):
    chained = queue.SimpleQueue()
    with ours.Pool(1) as pool:
        assert pool.apply_async(int, callback=fail).get(DEADLINE) == 0
        pool.apply_async(int, callback=lambda _: pool.apply_async(abs, (-4,), callback=chained.put))
        assert chained.get(timeout=DEADLINE) == 4
    assert "callback raised" in caplog.text


def test_terminating_sends_sigterm_and_fails_the_results_without_callbacks(ours):
    def handle_sigterm():
        signal.signal(signal.SIGTERM, lambda *_: os._exit(9))

    calls, started = [], ours.Event()
    pool = ours.Pool(1, lambda: (handle_sigterm(), started.set()))
    (worker,) = pool._pool
    results = [
        pool.apply_async(time.sleep, (DEADLINE,)),
        pool.map_async(abs, range(99), 1, calls.append, calls.append),
    ]
    stream = pool.imap(abs, range(99))
    assert started.wait(DEADLINE)
    pool.terminate()
    for get in (*(result.get for result in results), stream.next):
        with pytest.raises(BrokenExecutor):
            get(DEADLINE)
    assert worker.exitcode == 9 and not calls


def test_an_initializer_that_raises_is_reported(ours):
    with ours.Pool(1, fail) as pool, pytest.raises(BrokenExecutor, match="bad chunk"):
        pool.apply(int)


def test_the_interpreter_ends_without_waiting_for_an_open_pool():
    script = """if True:
        import itertools, time, shmpipe.multiprocessing as mp
        pool = mp.get_context("fork").Pool(2)
        pool.apply_async(time.sleep, (1000,))
        print(next(pool.imap(abs, itertools.count())))
    """
    ran = run(sys.executable, "-c", script)
    assert (ran.stdout, ran.stderr) == ("0\n", "")
