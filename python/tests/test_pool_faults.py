"""Deaths and interrupts in and around a pool."""

import contextlib
import gc
import itertools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor

import pytest
from jobs import die, fail, identity, occupy
from support import DEADLINE, finish, has_ended, interrupted, until

import shmpipe
from shmpipe._pool import lookout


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
        shmpipe._pool.tickets.Tickets.claim = lambda *_: die()

    with shmpipe.Pool(1, initializer=die_at_the_claim) as pool:
        assert "SIGKILL" in str(pool.submit(int).exception(DEADLINE))


def test_an_idle_worker_that_is_killed_is_replaced_and_fails_nothing(caplog):
    with shmpipe.Pool(1) as pool:
        pid = pool.submit(os.getpid).result()
        os.kill(pid, signal.SIGKILL)
        until(lambda: "SIGKILL" in caplog.text)
        assert pool.submit(os.getpid).result() != pid


def test_dozing_workers_all_wake_for_jobs_also_after_their_lookout_is_killed(monkeypatch, tmp_path):
    def doze(self):
        states[os.getpid()] = "dozing"
        turn = real_doze(self)
        states[os.getpid()] = "lookout"
        return turn

    def meet(absent):
        del states[os.getpid()]
        absent.decrement()
        return absent.wait(DEADLINE)

    # A worker that is not woken must not save the test by waking on its own.
    monkeypatch.setattr(lookout, "DOZE_SECONDS", 10 * DEADLINE)
    monkeypatch.setattr(lookout, "AWAKE_SECONDS", 0.01)
    real_doze = lookout.Lookout._doze
    monkeypatch.setattr(lookout.Lookout, "_doze", doze)
    states = shmpipe.SharedDict.create("states", directory=tmp_path)
    with shmpipe.Pool(3) as pool:
        pool.register(meet)
        pool.start()
        for kill in (False, True):
            until(settled := lambda: sorted(states.values()) == ["dozing", "dozing", "lookout"])
            if kill:
                (pid,) = (pid for pid, state in states.items() if state == "lookout")
                del states[pid]
                os.kill(pid, signal.SIGKILL)
                until(settled)
            assert list(pool.map(meet, [shmpipe.Counter(3)] * 3)) == [True] * 3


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


def test_a_pool_that_cannot_replace_a_worker_fails_its_jobs_and_logs_why(monkeypatch, caplog):
    def refuse():
        raise OSError("no more processes")

    with shmpipe.Pool(1) as pool:
        release = occupy(pool)
        monkeypatch.setattr(os, "fork", refuse)
        doomed, stranded = pool.submit(die), pool.submit(int)
        release.set()
    assert isinstance(doomed.exception(0), shmpipe.WorkerDied)
    assert isinstance(stranded.exception(0), BrokenExecutor) and "no more processes" in caplog.text


def test_terminating_fails_the_jobs_and_logs_once_for_those_that_nothing_waits_for(caplog):
    with shmpipe.Pool(1) as pool:
        occupy(pool)
        future = pool.submit(int)
        for number in range(3):
            pool.run_job(f"forgotten:{number}", int, collect_result=False)
        pool.terminate()
    assert isinstance(future.exception(0), BrokenExecutor)
    assert len(caplog.records) == 1 and "3 of the jobs" in caplog.text


def test_ctrl_c_ends_the_wait_for_the_workers_to_start():
    release = shmpipe.Event()
    with shmpipe.Pool(1, initializer=release.wait, initargs=(DEADLINE,)) as pool:
        future = pool.submit(int)
        with interrupted():
            pool.start()
        release.set()
        assert future.result(DEADLINE) == 0


def ran_without_ctrl_c(step, moment, meanwhile):
    """Raises `KeyboardInterrupt` at the `moment`th place in `step` where Python looks for signals."""
    places = itertools.count()

    def watch(frame, event, _):
        if event in ("call", "c_return") and next(places) == moment:
            meanwhile()
            raise KeyboardInterrupt

    # A finalizer would swallow the exception.
    gc.disable()
    try:
        sys.setprofile(watch)
        step()
    except KeyboardInterrupt:
        return False
    finally:
        sys.setprofile(None)
        gc.enable()
    return True


@pytest.mark.parametrize("meanwhile", [int, lambda: time.sleep(0.002)], ids=["at once", "overtaken"])
@pytest.mark.parametrize("face", ["run_job", "submit"])
def test_ctrl_c_at_any_moment_of_starting_and_collecting_leaves_the_pool_usable(face, meanwhile):
    def step():
        if face == "submit":
            return pool.submit(int).result(DEADLINE)
        pool.run_job(str(moment), int, counter=counter)
        pool.await_results(str(moment), timeout=DEADLINE)

    counter = shmpipe.Counter()
    with shmpipe.Pool(1) as pool:
        pool.start()
        for moment in itertools.count():
            if ran_without_ctrl_c(step, moment, meanwhile):
                break
            pool.await_counter(counter, timeout=DEADLINE)
    assert moment > 30


def test_ctrl_c_ends_each_wait_and_leaves_the_pool_usable():
    done, counter = shmpipe.Event(), shmpipe.Counter()
    with shmpipe.Pool(1) as pool:
        pid = pool.submit(os.getpid).result()
        release = occupy(pool, event=done, counter=counter)
        future = pool.submit(identity, 1)
        os.kill(pid, signal.SIGINT)
        waits = [
            lambda: pool.await_results("blocker"),
            lambda: pool.await_events(done),
            lambda: pool.await_counter(counter),
            future.result,
            pool.shutdown,
        ]
        for wait in waits:
            with interrupted():
                wait()
        release.set()
        assert (pool.await_results("blocker"), future.result()) == (None, 1)


def test_ctrl_c_out_of_a_with_block_kills_the_workers():
    with interrupted(), shmpipe.Pool(1) as pool:
        pool.run_job("endless", signal.sigwait, ([signal.SIGUSR1],))
        pool.await_results("endless")
    with pytest.raises(BrokenExecutor, match="terminated"):
        pool.await_results("endless")
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    ("ending", "output"),
    [
        ("pool.run_job('last', print, ('finished',))", "finished\n"),
        ("pool.run_job('endless', time.sleep, (1000,)); raise KeyboardInterrupt", ""),
    ],
)
def test_exiting_waits_for_the_jobs_except_after_ctrl_c(ending, output):
    script = f"import shmpipe, time; pool = shmpipe.Pool(1); {ending}"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=DEADLINE)
    assert ran.stdout == output and ran.stderr.count("Traceback") == (0 if output else 1)
