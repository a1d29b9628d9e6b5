"""Jobs, their ids and their results."""

import bdb
import copyreg
import gc
import multiprocessing
import os
import queue
import resource
import threading

import numpy as np
import pytest
from jobs import block, fail, identity, increment, occupy
from support import DEADLINE, finish, open_descriptors, until

import shmpipe
from shmpipe._pool.common import cpus

STATE = {}


class Gridder:
    pickles = 0

    def __init__(self, factor):
        self.factor = factor

    def __reduce__(self):
        Gridder.pickles += 1
        return Gridder, (self.factor,)

    def scale(self, value):
        return value * self.factor


class TwoArguments(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


class Unloadable:
    def __reduce__(self):
        return fail, ("cannot load",)


def throw(kind):
    raise kind


class Explosive:
    """Raises `kind` in the process that loads it."""

    def __init__(self, kind):
        self.kind = kind

    def __reduce__(self):
        return throw, (self.kind,)


def fail_with_a_lock():
    raise ValueError(threading.Lock())


def fail_with_two_arguments():
    # Importing Dask, as other tests do, registers a reducer that can rebuild any exception.
    copyreg.dispatch_table.pop(TwoArguments, None)
    raise TwoArguments(1, 2)


def remember(lock, total):
    STATE.update(lock=lock, total=total)


def add_under_lock(amount):
    with STATE["lock"]:
        STATE["total"] += amount


def answer(lock, answers, end):
    with lock:
        answers.put("queue")
        end.send("pipe")


@pytest.fixture(params=[False, True], ids=["workers", "serial"])
def pool(request):
    with shmpipe.Pool(2, io_workers=1, serial=request.param) as pool:
        yield pool


@pytest.fixture
def lone():
    with shmpipe.Pool(1) as pool:
        yield pool


def test_every_start_method_runs_jobs_with_shared_state(context):
    lock, total, gridder, array = shmpipe.Lock(), shmpipe.zeros(1), Gridder(3), shmpipe.zeros(4)
    method = context.get_start_method()
    with shmpipe.Pool(1, 1, start_method=method, initializer=remember, initargs=(lock, total)) as pool:
        pool.register(gridder)
        pool.start()
        pickles = Gridder.pickles
        for number in range(4):
            pool.run_job(f"add:{number}", add_under_lock, (number,), io=0 if number % 2 else None)
        pool.run_job("method", gridder.scale, kwargs={"value": 2})
        pool.run_job("argument", getattr, (gridder, "factor"))
        pool.run_job("array", increment, (array[2:],))
        *_, scaled, factor, returned = pool.await_results("*")
    assert (scaled, factor, total[0], Gridder.pickles) == (6, 3, 6, pickles)
    assert array.tolist() == [0, 0, 1, 1] and np.shares_memory(returned, array)


def test_results_come_in_the_order_of_submission(pool):
    for number in (3, 1, 2):
        pool.run_job(f"grid:{number}", identity, (number,))
    pool.run_job("other", identity, ([4],))
    assert pool.await_results("grid:*") == [3, 1, 2]
    assert pool.await_results("other") == [4]


def test_the_star_is_the_only_wildcard(pool):
    names = ["a[0]?", "a0x", "a.\n1", "b" * 200]
    for name in names:
        pool.run_job(name, identity, (name,))
    for pattern in ("a", "a?x", "*b" * 30 + "*c"):
        with pytest.raises(LookupError, match="no job"):
            pool.await_results(pattern)
    assert pool.await_results("a[0]?*") == names[:1]
    assert pool.await_results("a.*") == names[2:3]
    assert pool.await_results("*") == names[1::2]


def test_an_id_is_taken_until_its_result_is_collected(lone):
    release = occupy(lone, "job")
    with pytest.raises(ValueError, match="pending job"):
        lone.run_job("job", int)
    release.set()
    lone.submit(int).result()
    with pytest.raises(ValueError, match="not collected"):
        lone.run_job("job", int)
    lone.await_results("job")
    with pytest.raises(LookupError):
        lone.await_results("job")
    lone.run_job("job", int)
    assert lone.await_results("job") == 0


def test_a_singleton_runs_once_however_often_it_is_asked_for(pool):
    runs = shmpipe.zeros(1)
    for _ in range(3):
        done, counter = shmpipe.Event(), shmpipe.Counter()
        pool.run_job("load", increment, (runs,), singleton=True, event=done)
        pool.run_job("load", increment, (runs,), singleton=True, counter=counter)
        pool.await_events(done)
        pool.await_counter(counter)
        assert pool.await_results("load")[0] == 1


def test_an_uncollected_job_frees_its_id_and_its_result_is_never_pickled(pool):
    for _ in range(2):
        done = shmpipe.Event()
        pool.run_job("job", threading.Lock, event=done, collect_result=False)
        pool.await_events(done)
    with pytest.raises(LookupError):
        pool.await_results("job")


def test_a_failure_that_nothing_waits_for_is_logged(pool, caplog):
    pool.run_job("forgotten", fail, collect_result=False)
    pool.shutdown()
    assert "bad chunk" in caplog.text and "'forgotten'" in caplog.text


def test_a_failure_is_raised_with_its_traceback_and_the_other_results_are_kept(pool):
    for number, function in enumerate([int, fail, float]):
        pool.run_job(f"job:{number}", function)
    with pytest.raises(ValueError, match="bad chunk") as caught:
        pool.await_results("job:*")
    report = str(caught.getrepr(style="native"))
    assert "raise ValueError(message)" in report and "'job:1'" in report
    assert pool.await_results("job:*") == [0, 0.0]


def test_a_failed_singleton_does_not_hide_the_other_results(pool):
    pool.run_job("job:bad", fail, singleton=True)
    pool.run_job("job:good", int)
    with pytest.raises(ValueError, match="bad chunk"):
        pool.await_results("job:*")
    assert pool.await_results("job:*") == [0]
    with pytest.raises(ValueError, match="bad chunk"):
        pool.await_results("job:bad")


def test_exceptions_can_take_the_place_of_results(pool):
    pool.run_job("a", fail)
    pool.run_job("b", int)
    error, value = pool.await_results("*", return_exceptions=True)
    assert isinstance(error, ValueError) and value == 0


@pytest.mark.parametrize(
    ("function", "args", "error", "complaint"),
    [
        (threading.Lock, (), TypeError, "cannot pickle"),
        (Unloadable, (), ValueError, "result could not be loaded"),
        (identity, (Unloadable(),), ValueError, "could not load the job"),
        (Explosive, (queue.Empty,), queue.Empty, "result could not be loaded"),
        (Explosive, (SystemExit,), SystemExit, "result could not be loaded"),
        (fail_with_a_lock, (), RuntimeError, "cannot be pickled.*ValueError"),
        (fail_with_two_arguments, (), RuntimeError, "TwoArguments: 1 and 2"),
        (fail, (Gridder,), ValueError, "Gridder"),
        (exit, (3,), SystemExit, "3"),
    ],
)
def test_what_cannot_cross_fails_its_job_alone(lone, function, args, error, complaint):
    lone.run_job("bad", function, args)
    lone.run_job("good", int)
    with pytest.raises(error, match=complaint):
        lone.await_results("bad")
    assert lone.await_results("good") == 0


def test_a_job_that_cannot_be_pickled_is_not_started(lone):
    counter = shmpipe.Counter()
    with pytest.raises(TypeError, match="pickle"):
        lone.run_job("job", identity, (threading.Lock(),), counter=counter)
    assert counter.value == 0
    lone.run_job("job", int)


def test_a_timeout_collects_nothing(lone):
    lone.run_job("job:0", int)
    done, counter = shmpipe.Event(), shmpipe.Counter()
    release = occupy(lone, "job:1", event=done, counter=counter)
    for timeout in (0, 0.01):
        with pytest.raises(TimeoutError):
            lone.await_results("job:*", timeout=timeout)
        with pytest.raises(TimeoutError):
            lone.await_events(done, timeout=timeout)
        with pytest.raises(TimeoutError):
            lone.await_counter(counter, timeout=timeout)
    release.set()
    assert lone.await_results("job:*") == [0, None]


def test_an_event_is_set_when_the_last_job_with_it_ends(lone):
    done, started, release = shmpipe.Event(), shmpipe.Event(), shmpipe.Event()
    done.set()
    first = occupy(lone, "first", event=done)
    lone.run_job("second", block, (started, release), event=done)
    first.set()
    lone.await_results("first")
    assert not done.is_set()
    release.set()
    lone.await_events(done)


def test_waiting_on_an_event_or_a_counter_reports_failed_jobs(pool):
    done, counter = shmpipe.Event(), shmpipe.Counter()
    pool.run_job("bad", fail, event=done, counter=counter, collect_result=False)
    with pytest.raises(ValueError, match="bad chunk"):
        pool.await_events(done)
    pool.run_job("worse", fail, counter=counter)
    with pytest.raises(ValueError, match="first of 2 jobs"):
        pool.await_counter(counter)
    pool.run_job("good", int, event=done, counter=counter)
    pool.await_events(done)
    pool.await_counter(counter)


def test_a_progress_bar_counts_the_jobs(pool, capsys):
    counter = shmpipe.Counter()
    for number in range(5):
        pool.run_job(f"grid:{number}", int, counter=counter)
    pool.await_results("grid:*", progress="Gridding\x1b[2J")
    pool.await_counter(counter, progress="Counting")
    bars = capsys.readouterr().err
    assert "Gridding\\x1b[2J: 100%" in bars and "5/5" in bars and "Counting: 100%" in bars


def test_each_io_worker_runs_its_own_jobs_while_compute_workers_are_busy():
    with shmpipe.Pool(1, io_workers=2) as pool:
        release = occupy(pool)
        for number in range(6):
            pool.run_job(f"io:{number}", os.getpid, io=number % 2)
        pids = pool.await_results("io:*")
        release.set()
    assert pids == pids[:2] * 3 and pids[0] != pids[1]


def test_each_kind_of_worker_has_its_own_affinity():
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        pytest.skip("needs two CPUs")
    with shmpipe.Pool(io_workers=1, affinity=allowed[:1], io_affinity=allowed[1:2]) as pool:
        pool.run_job("compute", os.sched_getaffinity, (0,))
        pool.run_job("io", os.sched_getaffinity, (0,), io=0)
        assert pool.await_results("*") == [{allowed[0]}, {allowed[1]}]
        assert pool.workers == 1


@pytest.mark.parametrize(
    ("membership", "kind", "root", "files", "expected"),
    [
        ("0::/a/b", "cgroup2", "/", {"a/b/cpu.max": "max 100000"}, 8),
        ("0::/a/b", "cgroup2", "/", {"a/b/cpu.max": "600000 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/", "cgroup2", "/", {"cpu.max": "5000 100000"}, 1),
        ("3:cpu,cpuacct:/box", "cgroup", "/box", {"cpu.cfs_quota_us": "200", "cpu.cfs_period_us": "100"}, 2),
        ("3:cpu:/", "cgroup", "/", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_the_default_count_follows_the_cgroups_quota(tmp_path, membership, kind, root, files, expected):
    for name, text in files.items():
        (file := tmp_path / "c group" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text + "\n")
    (tmp_path / "cgroup").write_text(f"9:memory:/other\n{membership}\n")
    (tmp_path / "mountinfo").write_text(f"33 32 0:30 {root} {tmp_path}/c\\040group rw - {kind} {kind} rw\n")
    assert cpus.default_workers(frozenset(range(8)), tmp_path) == expected


def test_a_registered_closure_is_a_handler_under_fork(lone):
    table = {"key": threading.Lock()}
    lone.register(handler := lambda given: given is table, table)
    lone.run_job("job", handler, (table,))
    assert lone.await_results("job") is True
    with pytest.raises(RuntimeError, match="before the workers start"):
        lone.register(object())


def test_registering_a_bound_method_registers_its_object(lone):
    gridder, pickles = Gridder(3), Gridder.pickles
    lone.register(gridder.scale)
    assert (lone.submit(gridder.scale, 2).result(), Gridder.pickles) == (6, pickles)


def test_quitting_a_debugger_in_a_serial_job_ends_the_caller_too(lone):
    with pytest.raises(bdb.BdbQuit):
        lone.run_job("job", throw, (bdb.BdbQuit,), serial=True)


def test_named_and_new_shared_arrays_travel_by_reference(lone, tmp_path):
    named = shmpipe.create("a", 3, directory=tmp_path)
    made = lone.submit(shmpipe.zeros, 3).result()
    for array in (named, made):
        returned = lone.submit(increment, array).result()
        returned[0] = 7
        assert array.tolist() == [7, 1, 1]


def test_a_serial_job_runs_at_once_in_the_calling_process(lone):
    seen = []
    lone.run_job("job", lambda: seen.append((os.getpid(), shmpipe.Pool.current())), serial=True)
    assert seen == [(os.getpid(), lone)] and not multiprocessing.active_children()
    with shmpipe.Pool(serial=True, initializer=seen.append, initargs=("first",)) as pool:
        assert pool.submit(seen.pop).result() == "first"


def test_locks_queues_and_pipe_ends_are_job_arguments(lone):
    release = occupy(lone)
    answers, (here, there) = shmpipe.Queue(), shmpipe.Pipe()
    lone.run_job("job", answer, (shmpipe.Lock(), answers, there))
    there.close()
    release.set()
    assert (answers.get(timeout=DEADLINE), here.recv()) == ("queue", "pipe")
    with pytest.raises(EOFError):
        here.recv()


def test_more_jobs_than_descriptors_can_wait_with_a_counter_as_their_argument(fork, start):
    def queue_many():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
        with shmpipe.Pool(1) as pool:
            release, counter = occupy(pool), shmpipe.Counter()
            futures = [pool.submit(counter.increment) for _ in range(600)]
            release.set()
            assert futures[-1].result() == 600

    finish(start(fork, queue_many))


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda pool: shmpipe.Pool(0), ValueError),
        (lambda pool: shmpipe.Pool(1, -1), ValueError),
        (lambda pool: shmpipe.Pool(10**6), ValueError),
        (lambda pool: shmpipe.Pool(affinity=[]), ValueError),
        (lambda pool: shmpipe.Pool(start_method="thread"), ValueError),
        (lambda pool: shmpipe.Pool.current(), RuntimeError),
        (lambda pool: pool.run_job(1, int), TypeError),
        (lambda pool: pool.run_job("a*", int), ValueError),
        (lambda pool: pool.run_job("a", "int"), TypeError),
        (lambda pool: pool.run_job("a", int, io=0), ValueError),
        (lambda pool: pool.run_job("a", int, event=threading.Event()), TypeError),
        (lambda pool: pool.await_counter(shmpipe.Event()), TypeError),
        (lambda pool: pool.await_events(shmpipe.Event(), timeout=float("nan")), ValueError),
    ],
)
def test_a_bad_argument_is_refused(lone, call, error):
    with pytest.raises(error):
        call(lone)


def test_a_pool_that_is_shut_down_or_dropped_leaves_nothing():
    def use(shut_down):
        pool = shmpipe.Pool(1, 1)
        future = pool.submit(int)
        if shut_down:
            pool.shutdown()
        return future

    def is_clean():
        gc.collect()
        return not multiprocessing.active_children() and open_descriptors() <= before

    use(True)
    before = open_descriptors()
    futures = [use(shut_down) for shut_down in (True, False)]
    assert [future.result() for future in futures] == [0, 0]
    until(is_clean)


def test_a_pool_in_long_use_keeps_nothing_of_its_jobs(lone):
    def use():
        for _ in range(100):
            done, array = shmpipe.Event(), shmpipe.zeros(1000)
            lone.run_job("good", increment, (array,), event=done)
            lone.run_job("bad", fail)
            lone.await_results("*", return_exceptions=True)
            lone.submit(identity, done).result()
        gc.collect()
        return len(gc.get_objects()), open_descriptors()

    (objects, descriptors), (later_objects, later_descriptors) = use(), use()
    assert later_objects < objects + 50 and later_descriptors < descriptors + 5
