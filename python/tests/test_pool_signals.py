"""Ctrl-C, other signal handlers and the interpreter's end, in a pool's owner."""

import gc
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError
from fractions import Fraction

import pytest
from jobs import identity, occupy
from support import DEADLINE, has_ended, interrupted, run, until

import shmpipe


def test_ctrl_c_ends_the_wait_for_the_workers_to_start():
    release = shmpipe.Event()
    with shmpipe.Pool(1, initializer=release.wait, initargs=(DEADLINE,)) as pool:
        future = pool.submit(int)
        with interrupted():
            pool.start()
        release.set()
        assert future.result(DEADLINE) == 0


def ran_undisturbed(step, moment, handler):
    """Calls `handler` at the `moment`th place in `step` where Python looks for signals."""
    places, disturbed = itertools.count(), []

    def watch(frame, event, _):
        if event in ("call", "c_return") and next(places) == moment:
            disturbed.append(True)
            handler()

    # A finalizer would swallow the exception.
    gc.disable()
    try:
        sys.setprofile(watch)
        step()
    finally:
        sys.setprofile(None)
        gc.enable()
    return not disturbed


class Alarm(Exception):
    pass


def use(pool, face, counter, started, name):
    """Starts a job and collects its result, whose loading runs Python code."""
    half = Fraction(1, 2)
    if face == "run_job":
        pool.run_job(name, identity, (half,), counter=counter)
        assert pool.await_results(name, timeout=DEADLINE) == half
    elif face == "map":
        assert list(pool.map(identity, [half], timeout=DEADLINE)) == [half]
    else:
        started.append(future := pool.submit(Fraction, 1, 2))
        assert (face == "cancel" and future.cancel()) or future.result(DEADLINE) == half


def warm_up(pool):
    """After this, the next caller receives its result itself."""
    for _ in range(3):
        pool.submit(int).result(DEADLINE)


@pytest.mark.parametrize("error", [KeyboardInterrupt, Alarm])
@pytest.mark.parametrize("delay", [0, 0.001], ids=["at once", "overtaken"])
@pytest.mark.parametrize("face", ["run_job", "submit", "cancel", "map"])
def test_an_exception_from_a_handler_at_any_moment_loses_no_result(face, delay, error):
    def handler():
        time.sleep(delay)
        raise error

    counter, started, raised = shmpipe.Counter(), [], 0
    with shmpipe.Pool(1) as pool:
        for moment in itertools.count():
            warm_up(pool)
            try:
                if ran_undisturbed(lambda: use(pool, face, counter, started, str(moment)), moment, handler):  # noqa: B023
                    break
            except error:
                raised += 1
            pool.await_counter(counter, timeout=DEADLINE)
    assert raised > 20
    for future in started:
        # In pickling, an exception is taken for the job's own.
        assert (
            future.cancelled() or isinstance(future.exception(0), Alarm) or future.result(0) == Fraction(1, 2)
        )


@pytest.mark.parametrize("face", ["run_job", "submit", "cancel", "map"])
def test_a_handler_can_use_the_pool_at_any_moment(face):
    def handler():
        for inner in ("submit", "run_job", "map"):
            use(pool, inner, other_counter, [], "inner")
        pool.await_counter(other_counter, timeout=DEADLINE)

    counter, other_counter = shmpipe.Counter(), shmpipe.Counter()
    with shmpipe.Pool(1) as pool:
        for moment in itertools.count():
            warm_up(pool)
            if ran_undisturbed(lambda: use(pool, face, counter, [], "outer"), moment, handler):
                break
    assert moment > 20 and counter.value == 0


@pytest.mark.parametrize("ending", ["terminate", "shutdown"])
@pytest.mark.parametrize("face", ["run_job", "cancel"])
def test_a_handler_can_end_the_pool_at_any_moment(face, ending):
    def step():
        try:
            use(pool, face, counter, started, "job")
        except (RuntimeError, CancelledError) as error:
            assert isinstance(error, BrokenExecutor | CancelledError) or "shutdown" in str(error)

    counter = shmpipe.Counter()
    # Each pool costs two forks, so most places are passed over. The step is odd, to meet both kinds.
    # A shutdown must complete a cancellation that it cuts short, at whichever place.
    for moment in itertools.count(0, 1 if (face, ending) == ("cancel", "shutdown") else 7):
        started = []
        with shmpipe.Pool(1) as pool:
            warm_up(pool)
            if ran_undisturbed(step, moment, getattr(pool, ending)):
                break
            assert not multiprocessing.active_children()
        assert counter.value == 0 and all(future.done() for future in started)
    assert moment > 20


@pytest.mark.parametrize("ending", ["terminate", "shutdown"])
def test_a_handler_can_end_the_pool_while_its_thread_holds_the_lock_of_a_future(ending, monkeypatch):
    monkeypatch.setattr("shmpipe._pool.future.STUCK_SECONDS", 0.01)
    with shmpipe.Pool(1) as pool:
        release, future = occupy(pool), pool.submit(int)
        with future._condition:
            release.set()
            getattr(pool, ending)()
        assert isinstance(future.exception(DEADLINE), BrokenExecutor | None)


def test_terminating_does_not_wait_for_a_callback_that_needs_the_callers_lock(monkeypatch):
    monkeypatch.setattr("shmpipe._pool.supervisor.STUCK_SECONDS", 0.01)
    lock, entered = threading.Lock(), threading.Event()
    with shmpipe.Pool(1) as pool:
        pid, release = pool.submit(os.getpid).result(), occupy(pool)
        with lock:
            pool.submit(int).add_done_callback(lambda _: (entered.set(), lock.acquire()))
            release.set()
            assert entered.wait(DEADLINE)
            pool.terminate()
            until(lambda: has_ended(pid))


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
    pool = shmpipe.Pool(1)
    pool.run_job("endless", signal.sigwait, ([signal.SIGUSR1],))
    with interrupted(), pool:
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


LATE_USE = """
import atexit, os, threading

def late():
    try:
        print(shmpipe.Pool(1).submit(abs, -1).result() if NEW else pool.submit(abs, -1).result())
    except RuntimeError as error:
        print(error)
    pool.shutdown(), pool.terminate()

class Holder:
    def __del__(self): late()

# It runs after multiprocessing's handler, which is registered later.
atexit.register(late) if AT_EXIT else None
import shmpipe
pool, holder = shmpipe.Pool(1), None if AT_EXIT else Holder()
pool.submit(int).result()
"""


@pytest.mark.parametrize("at_exit", [False, True], ids=["finalizer", "atexit"])
@pytest.mark.parametrize("new", [False, True], ids=["old pool", "new pool"])
def test_a_pool_that_is_used_as_the_interpreter_ends_works_or_refuses(at_exit, new):
    ran = run(sys.executable, "-c", f"AT_EXIT, NEW = {at_exit}, {new}\n{LATE_USE}")
    assert ran.stderr == "" and (
        ran.stdout == "1\n" or "shutdown" in ran.stdout or "interpreter" in ran.stdout
    )


def test_the_interpreter_ends_cleanly_while_daemon_threads_use_a_pool():
    script = """if True:
        import contextlib, fractions, threading, time, shmpipe
        pool = shmpipe.Pool(2)
        def use(call):
            with contextlib.suppress(RuntimeError):
                while True:
                    call()
        pool.start()
        for call in (
            lambda: pool.submit(fractions.Fraction, 1, 3).result(),
            lambda: list(pool.map(abs, [fractions.Fraction(1, 3)] * 50)),
        ):
            threading.Thread(target=use, args=(call,), daemon=True).start()
        time.sleep(0.05)
    """
    assert run(sys.executable, "-c", script).stderr == ""
