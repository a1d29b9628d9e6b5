"""Deaths, unusual exceptions and unusual hosts, in and around a pool."""

import contextlib
import copyreg
import dataclasses
import multiprocessing
import os
import random
import signal
import sys
import threading
from concurrent.futures import BrokenExecutor, CancelledError

import pytest
from jobs import die, fail, occupy
from support import DEADLINE, QUIET_GEVENT, finish, has_ended, is_asleep, need_gevent, run, until

import shmpipe
from shmpipe._pool.common.claims import Claims


def hog_the_interpreter(queue):
    queue.put(os.getpid())
    sum(range(1 << 60))


def own_a_pool(method, queue):
    pool = shmpipe.Pool(1, io_workers=1, start_method=method)
    pool.run_job("busy", hog_the_interpreter, (queue,))
    pool.run_job("idle", os.getpid, io=0)
    idle = pool.await_results("idle")
    if os.fork() == 0:  # Another child of the owner's must not keep the workers alive.
        queue.put(idle)
        signal.alarm(int(DEADLINE) * 2)
        queue.put(-os.getpid())
    threading.Event().wait()


@pytest.mark.parametrize(
    ("function", "argument", "fate", "exitcode"),
    [
        (die, signal.SIGKILL, "SIGKILL", -9),
        (die, signal.SIGTERM, "SIGTERM", -15),
        (os._exit, 3, "status 3", 3),
    ],
)
def test_a_job_whose_worker_dies_fails_with_the_cause_and_the_pool_goes_on(
    function, argument, fate, exitcode
):
    counter = shmpipe.Counter()
    with shmpipe.Pool(1, io_workers=1) as pool:
        for io in (None, 0):
            pool.run_job(f"before:{io}", int, io=io)
            pool.run_job(f"doomed:{io}", function, (argument,), io=io, counter=counter)
            pool.run_job(f"after:{io}", int, io=io)
        with pytest.raises(shmpipe.WorkerDied, match=fate):
            pool.await_counter(counter)
        assert [error.exitcode for error in pool.await_results("doomed:*", return_exceptions=True)] == [
            exitcode
        ] * 2
        assert pool.await_results("*") == [0] * 4


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_worker_is_replaced_under_the_other_start_methods(method):
    with shmpipe.Pool(1, start_method=method) as pool:
        assert isinstance(pool.submit(die).exception(), shmpipe.WorkerDied)
        assert pool.submit(int).result() == 0


def test_no_job_vanishes_or_runs_twice_when_workers_are_killed_at_random():
    chance, runs, failures = random.Random(8), shmpipe.zeros(1000, int), 0

    def run(number):
        runs[number] += 1
        return number, os.getpid()

    with shmpipe.Pool(2) as pool:
        pool.register(run)
        for _ in range(10):
            runs[:] = 0
            release = [occupy(pool, f"blocker:{number}") for number in range(2)]
            futures = [pool.submit(run, number) for number in range(len(runs))]
            for event in release:
                event.set()
            pool.await_results("blocker:*")
            os.kill(futures[chance.randrange(100)].result()[1], signal.SIGKILL)
            for number, future in enumerate(futures):
                if error := future.exception(DEADLINE):
                    failures += 1
                    assert "SIGKILL" in str(error) and runs[number] <= 1
                else:
                    assert future.result()[0] == number and runs[number] == 1
    assert failures <= 10


def test_a_job_fails_if_its_worker_dies_just_as_it_takes_it():
    def die_at_the_claim():
        Claims.claim = lambda *_: die()

    with shmpipe.Pool(1, initializer=die_at_the_claim) as pool:
        assert "SIGKILL" in str(pool.submit(int).exception(DEADLINE))


def test_an_idle_worker_that_is_killed_is_replaced_and_fails_nothing(caplog):
    with shmpipe.Pool(1) as pool:
        pid = pool.submit(os.getpid).result()
        os.kill(pid, signal.SIGKILL)
        until(lambda: "SIGKILL" in caplog.text)
        assert pool.submit(os.getpid).result() != pid


def test_a_death_is_noticed_by_an_owner_that_ignores_sigchld(fork, start):
    def own():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        with shmpipe.Pool(1) as pool:
            assert isinstance(pool.submit(die).exception(DEADLINE), shmpipe.WorkerDied)
            assert pool.submit(int).result(DEADLINE) == 0

    finish(start(fork, own))


def test_workers_exit_when_their_owner_is_killed(context, start):
    queue, method = shmpipe.Queue(), context.get_start_method()
    # A forked process cannot use its parent's fork server.
    owners_context = multiprocessing.get_context("spawn" if method == "forkserver" else "fork")
    owner = start(owners_context, own_a_pool, method, queue)
    bystander, *workers = sorted(queue.get(timeout=DEADLINE) for _ in range(3))
    try:
        owner.kill()
        until(lambda: all(map(has_ended, workers)))
    finally:
        for pid in [-bystander, *workers]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"initializer": fail}, "bad chunk"),
        ({"initializer": die}, "SIGKILL"),
        ({"affinity": [100_000]}, "CPUs"),
    ],
)
def test_a_pool_whose_workers_cannot_start_fails_its_jobs(options, complaint):
    with shmpipe.Pool(1, **options) as pool:
        with pytest.raises(BrokenExecutor, match=complaint):
            pool.submit(int).result(DEADLINE)
        with pytest.raises(BrokenExecutor, match=complaint):
            pool.start()


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_failing_initializer_is_reported_under_the_other_start_methods(method):
    with shmpipe.Pool(1, start_method=method, initializer=int, initargs=("x",)) as pool:
        with pytest.raises(BrokenExecutor, match="invalid literal") as caught:
            pool.start()
        assert isinstance(caught.value.__cause__, ValueError)


def test_terminating_fails_the_jobs_and_logs_once_for_those_that_nothing_waits_for(caplog):
    with shmpipe.Pool(1) as pool:
        occupy(pool)
        future = pool.submit(int)
        for number in range(3):
            pool.run_job(f"forgotten:{number}", int, collect_result=False)
        pool.terminate()
    assert isinstance(future.exception(0), BrokenExecutor)
    assert len(caplog.records) == 1 and "3 of the jobs" in caplog.text


def sleep_until_woken(connection):
    with shmpipe.Pool(3, io_workers=1) as pool:
        pool.register(meet := lambda absent: (absent.decrement(), absent.wait(DEADLINE))[1])
        for _ in range(2):
            assert list(pool.map(meet, [shmpipe.Counter(3)] * 3)) == [True] * 3
            assert pool.submit(int).result() == 0
            pool.run_job("io", int, io=0)
            assert pool.await_results("io") == 0
            connection.send([child.pid for child in multiprocessing.active_children()])
            connection.recv()


def test_an_idle_pool_never_wakes_and_then_all_its_workers_wake_for_jobs(start):
    here, there = multiprocessing.Pipe()
    # A new interpreter, which has no shared arrays to give back now and then.
    owner = start(multiprocessing.get_context("spawn"), sleep_until_woken, there)
    pids = [owner.pid, *here.recv()]
    until(lambda: is_asleep(*pids))
    here.send(None), here.recv(), here.send(None)
    finish(owner)


@pytest.mark.parametrize("server_dies", [False, True])
def test_a_worker_is_replaced_while_the_program_holds_a_lock(server_dies):
    def take():
        return lock.acquire(False) and not lock.release()

    lock = threading.Lock()
    with shmpipe.Pool(1) as pool:
        pool.register(take)
        pool.start()
        with lock:
            assert "SIGKILL" in str(pool.submit(die).exception(DEADLINE))
            assert pool.submit(take).result(DEADLINE)
        if server_dies:
            os.kill(server := pool.submit(os.getppid).result(), signal.SIGKILL)
            until(lambda: has_ended(server))
        for _ in range(2):
            assert isinstance(pool.submit(os._exit, 4).exception(DEADLINE), shmpipe.WorkerDied)
        assert pool.submit(os._exit, 5).exception(DEADLINE).exitcode == 5
        assert pool.submit(os.getpid).result() in [child.pid for child in multiprocessing.active_children()]


def test_a_death_is_noticed_though_the_worker_left_a_child():
    def die_with_child():
        if os.fork() == 0:
            leave.wait(DEADLINE)
            os._exit(0)
        die()

    leave = shmpipe.Event()
    with shmpipe.Pool(1) as pool:
        pool.register(die_with_child)
        try:
            for _ in range(2):
                assert "SIGKILL" in str(pool.submit(die_with_child).exception(DEADLINE / 3))
        finally:
            leave.set()


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int = 7

    def __reduce__(self):
        return Frozen, (self.code,)


class Empty(Exception):
    def __len__(self):
        return 0


class Hostile(Exception):
    def __bool__(self):
        raise TypeError("ambiguous")

    def __str__(self):
        raise TypeError("no text")

    def __getattr__(self, name):
        raise KeyError(name) if name == "__notes__" else AttributeError(name)

    __eq__ = __hash__ = None


def throw(kind, *_):
    raise kind


@pytest.mark.parametrize("kind", [Frozen, Empty, Hostile, StopIteration, GeneratorExit, CancelledError])
def test_an_unusual_exception_arrives_as_it_is(kind, monkeypatch):
    def caught(wait):
        try:
            wait()
        except BaseException as error:
            return type(error)

    # Dask, if another test has imported it, has registered a reducer that cannot rebuild them.
    monkeypatch.delitem(copyreg.dispatch_table, kind, raising=False)
    counter = shmpipe.Counter()
    with shmpipe.Pool(1) as pool:
        plain, with_callback = pool.submit(throw, kind), pool.submit(throw, kind)
        with_callback.add_done_callback(id)
        pool.run_job("job", throw, (kind,), counter=counter)
        waits = [plain.result, with_callback.result, lambda: pool.await_counter(counter)]
        assert [caught(wait) for wait in [*waits, lambda: pool.await_results("job")]] == [kind] * 4
        assert not plain.cancelled() and type(plain.exception().__cause__).__name__ == "RemoteTraceback"
        assert caught(lambda: list(pool.map(throw, [kind]))) is (
            RuntimeError if kind is StopIteration else kind
        )


GEVENT = """
from gevent import monkey; monkey.patch_all()
import concurrent.futures, os, time, gevent, shmpipe, shmpipe.multiprocessing

def tick():
    while True:
        ticks.append(os.getpid())
        time.sleep(0.005)

def strangers(_=None):
    time.sleep(0.03)
    return ticks.count(os.getpid())

ticks = []
gevent.spawn(tick)
with shmpipe.Pool(1) as pool:
    assert pool.submit(strangers).result(20) == 0 and len(ticks) > 1
    assert isinstance(pool.submit(os._exit, 3).exception(20), shmpipe.WorkerDied)
    assert pool.submit(strangers).result(20) == 0
    assert sum(pool.map(abs, range(1000))) == 499500
    pool.run_job("job", time.sleep, (0.01,), event=(done := shmpipe.Event()))
    pool.await_events(done)
    assert concurrent.futures.wait([pool.submit(int)]).done
    if (child := os.fork()) == 0:  # Its copy of the pool's greenlet must leave the results alone.
        time.sleep(20), os._exit(0)
    try:
        assert [pool.submit(time.sleep, 0.002).result(10) for _ in range(20)] == [None] * 20
    finally:
        os.kill(child, 9)
    waiters = [gevent.spawn(lambda n=n: pool.submit(abs, n).result()) for n in range(5)]
    assert [waiter.get() for waiter in waiters] == [0, 1, 2, 3, 4]
with shmpipe.multiprocessing.Pool(1, maxtasksperchild=1) as pool:
    assert pool.map(strangers, "ab") == list(pool.imap(strangers, iter("ab"))) == [0, 0]
"""


def test_under_gevent_waits_let_other_greenlets_run_and_those_stay_out_of_the_workers():
    need_gevent()
    assert run(sys.executable, QUIET_GEVENT, "-c", GEVENT).stderr == ""


def test_a_pool_imports_neither_numpy_nor_tqdm_nor_asyncio():
    script = """if True:
        import sys, shmpipe
        with shmpipe.Pool(1) as pool:
            pool.run_job("job", int), pool.await_results("job"), list(pool.map(len, [[1], {}]))
        print(*{"numpy", "tqdm", "asyncio"} & set(sys.modules))
    """
    assert run(sys.executable, "-c", script).stdout == "\n"
