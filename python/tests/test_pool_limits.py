"""A pool at the system's limits, and what its waiting jobs and kept results hold."""

import contextlib
import functools
import gc
import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import BrokenExecutor
from pathlib import Path

import numpy as np
import pytest
from jobs import die, identity, occupy
from support import DEADLINE, finish, until

import shmpipe

MIB = 1 << 20
# Enough float64s to go through shared memory.
LARGE = 40_000
NOBODY = 65534


@pytest.fixture
def in_a_process(fork, start):
    """Runs a function whose limits or user must not stay."""
    return lambda function: finish(start(fork, function))


def limit(kind, value):
    resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def use_up_descriptors():
    limit(resource.RLIMIT_NOFILE, 256)
    taken = []
    with contextlib.suppress(OSError):
        while True:
            taken.append(os.open("/dev/null", os.O_RDONLY))
    return taken


def close_all(descriptors):
    for descriptor in descriptors:
        os.close(descriptor)


def kibibytes(*fields):
    lines = Path("/proc/self/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(fields))


def become_nobody():
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)


def double_in_place(holder):
    table = holder["table"] if isinstance(holder, dict) else holder
    if isinstance(table, bytes):
        return 2 * sum(table[::MIB])
    table *= 2
    return table[:: MIB // 8].sum()


@functools.cache
def large_bytes():
    return b"\1" * (4 * MIB)


def start_child(pool):
    pool.run_job("child", int)


@pytest.mark.parametrize("call", [(np.ones, LARGE), (shmpipe.Lock,)], ids=["array", "lock"])
def test_a_result_that_meets_the_descriptor_limit_fails_alone(in_a_process, call):
    def own():
        with shmpipe.Pool(1) as pool:
            pool.start()
            taken = use_up_descriptors()
            assert "RLIMIT_NOFILE" in str(pool.submit(*call).exception(DEADLINE))
            assert pool.submit(abs, -1).result(DEADLINE) == 1 and sum(pool.map(abs, range(100))) == 4950
            close_all(taken)
            assert pool.submit(*call).exception(DEADLINE) is None

    in_a_process(own)


def test_an_argument_that_meets_a_workers_descriptor_limit_fails_its_job_alone():
    with shmpipe.Pool(1) as pool:
        taken = pool.submit(use_up_descriptors).result()
        for argument in (np.ones(LARGE), shmpipe.Lock()):
            assert isinstance(pool.submit(identity, argument).exception(DEADLINE), OSError)
        pool.submit(close_all, taken).result(DEADLINE)
        assert pool.submit(np.sum, np.ones(LARGE)).result(DEADLINE) == LARGE


def test_a_job_that_starts_a_job_at_the_owners_descriptor_limit_fails_alone(in_a_process):
    def own():
        with shmpipe.Pool(1) as pool:
            pool.start()
            taken = use_up_descriptors()
            assert "RLIMIT_NOFILE" in str(pool.submit(start_child, pool).exception(DEADLINE))
            close_all(taken)
            assert pool.submit(start_child, pool).exception(DEADLINE) is None

    in_a_process(own)


def test_a_pool_that_cannot_replace_a_worker_fails_the_waiting_jobs_and_recovers(in_a_process):
    def own():
        shmpipe._pool.processes.replacement._PATIENCE_SECONDS = 0.05
        # With these taken, the limit below is under every descriptor that the dead worker frees.
        _low = [os.open("/dev/null", os.O_RDONLY) for _ in range(8)]
        with shmpipe.Pool(1) as pool:
            pool.start()
            limit(resource.RLIMIT_NOFILE, 8)
            assert isinstance(pool.submit(die).exception(DEADLINE), shmpipe.WorkerDied)
            error = pool.submit(int).exception(DEADLINE)
            assert isinstance(error, BrokenExecutor) and "open files" in str(error)
            limit(resource.RLIMIT_NOFILE, 1024)
            until(lambda: pool.submit(int).exception(DEADLINE) is None)

    in_a_process(own)


def test_a_pool_that_cannot_start_at_the_descriptor_limit_leaves_no_worker_and_starts_later(in_a_process):
    def own():
        with shmpipe.Pool(2) as pool:
            taken, failures = use_up_descriptors(), 0
            # A start that fails must give its descriptors back without a collection.
            gc.disable()
            while True:
                try:
                    assert pool.submit(abs, -1).result(DEADLINE) == 1
                    break
                except OSError:
                    failures += 1
                    assert not multiprocessing.active_children()
                    os.close(taken.pop())
            assert failures > 10

    in_a_process(own)


def test_under_a_file_size_limit_a_pool_works_or_names_the_limit(in_a_process):
    def own():
        limit(resource.RLIMIT_FSIZE, 4 * MIB)
        with shmpipe.Pool(2) as pool:
            assert pool.submit(np.sum, np.ones(LARGE)).result(DEADLINE) == LARGE
            assert pool.submit(np.ones, MIB // 16).result(DEADLINE).sum() == MIB // 16
        limit(resource.RLIMIT_FSIZE, 1000)
        with pytest.raises(OSError, match="RLIMIT_FSIZE"):
            shmpipe.Pool(1).start()

    in_a_process(own)


def test_a_pool_needs_little_address_space(in_a_process):
    def own():
        limit(resource.RLIMIT_AS, (kibibytes("VmSize") << 10) + 120 * MIB)
        with shmpipe.Pool(1) as pool:
            assert pool.submit(abs, -1).result(DEADLINE) == 1

    in_a_process(own)


def test_more_jobs_than_the_first_table_holds_can_wait_and_be_cancelled():
    with shmpipe.Pool(1) as pool:
        release = occupy(pool)
        futures = [pool.submit(abs, number) for number in range(10_000)]
        assert futures[-2].cancel()
        release.set()
        assert futures[-1].result(DEADLINE) == 9999 and futures[-3].result(0) == 9997


@pytest.mark.parametrize(
    "form",
    [identity, lambda table: {"table": table[:]}, lambda _: large_bytes()],
    ids=["array", "nested view", "bytes"],
)
def test_waiting_jobs_share_one_copy_of_a_large_argument_and_each_can_write_to_its_own(in_a_process, form):
    def own():
        table = np.ones(4 * MIB // 8)
        with shmpipe.Pool(1) as pool:
            release, before = occupy(pool), kibibytes("RssAnon", "RssShmem")
            futures = [pool.submit(double_in_place, form(table)) for _ in range(30)]
            growth = kibibytes("RssAnon", "RssShmem") - before
            table[:: MIB // 8] = 5
            table[1] = 6
            changed = [pool.submit(double_in_place, table), pool.submit(np.take, table, 1)]
            table[1] = 7
            changed += [pool.submit(np.take, table, 1), pool.submit(np.take, table, 1)]
            release.set()
            assert [future.result() for future in futures + changed] == [8] * 30 + [40, 6, 7, 7]
        assert growth < 30 << 10

    in_a_process(own)


def test_the_results_of_workers_that_have_exited_cost_no_descriptors(in_a_process):
    def own():
        with shmpipe.Pool(1) as pool:
            pool.start()
            limit(resource.RLIMIT_NOFILE, len(os.listdir("/proc/self/fd")) + 20)
            results = []
            for number in range(30):
                results.append(pool.submit(np.full, LARGE, number).result(DEADLINE))
                assert isinstance(pool.submit(die).exception(DEADLINE), shmpipe.WorkerDied)
        assert [result[-1] for result in results] == list(range(30))

    in_a_process(own)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can change its user")
@pytest.mark.parametrize("who", ["worker", "owner"])
def test_a_pool_goes_on_after_one_side_has_dropped_root(in_a_process, who):
    def own():
        pool = shmpipe.Pool(1, initializer=become_nobody if who == "worker" else None)
        pool.start()
        if who == "owner":
            become_nobody()
        for _ in range(2):
            shared, lock = shmpipe.zeros(3), shmpipe.Lock()
            pool.submit(np.add, shared, 1, shared).result(DEADLINE)
            assert shared.all() and pool.submit(np.negative, np.ones(LARGE)).result(DEADLINE).sum() == -LARGE
            assert pool.submit(lock.locked).result(DEADLINE) is False
            assert isinstance(pool.submit(die).exception(DEADLINE), shmpipe.WorkerDied)
        stuck = pool.submit(time.sleep, 10 * DEADLINE)
        until(stuck.running)
        pool.terminate()
        assert isinstance(stuck.exception(0), BrokenExecutor)

    in_a_process(own)


@pytest.mark.parametrize("lost", ["before the job is started", "while the job waits"])
def test_a_jobs_writes_to_a_named_array_that_lost_its_name_arrive_or_something_says_why(tmp_path, lost):
    array = shmpipe.create("out", 10, directory=tmp_path)
    with shmpipe.Pool(1) as pool, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        release = occupy(pool)
        if lost.startswith("before"):
            shmpipe.unlink("out", directory=tmp_path)
        future = pool.submit(array.fill, 1)
        if lost.startswith("while"):
            shmpipe.unlink("out", directory=tmp_path)
        release.set()
        complaints = [future.exception(DEADLINE), *(warning.message for warning in caught)]
    assert array.all() or any("out" in str(complaint) for complaint in complaints)
