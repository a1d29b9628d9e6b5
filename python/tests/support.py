"""Helpers for tests between real processes."""

import contextlib
import ctypes
import importlib.util
import os
import signal
import subprocess
import sys
import sysconfig
import threading
import time
import traceback
from pathlib import Path

import pytest

# For whatever must happen soon. Generous, since the machine may be loaded.
DEADLINE = 30.0
# For whatever must not happen.
MOMENT = 0.02
PROJECT = Path(__file__).parents[2]
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
# An option for a program that imports gevent, which turns the GIL on and says so.
QUIET_GEVENT = "-Wignore:The global interpreter lock (GIL) has been enabled to load module 'gevent"
_PR_SET_PDEATHSIG = 1


def die_with_parent(function, *args):
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    function(*args)


def finish(child, exitcode=0):
    """Waits for a process, and checks how it ended."""
    child.join(DEADLINE)
    assert child.exitcode == exitcode


def run(*command, cwd=None, timeout=DEADLINE * 1.5):
    """Runs a program, which must succeed, and returns its result with its output."""
    ran = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=timeout)
    assert ran.returncode == 0, f"status {ran.returncode}\n{ran.stdout}{ran.stderr}"
    return ran


def need_gevent():
    """Skips the test without gevent. It is not imported here, where it would turn the GIL on."""
    if importlib.util.find_spec("gevent") is None:
        pytest.skip("NOT RUN: gevent is not installed; install the test extra")


def until(condition):
    """Waits until `condition()` holds."""
    end = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < end, "the condition never held"
        time.sleep(0.002)


def open_descriptors():
    return len(os.listdir("/proc/self/fd"))


@contextlib.contextmanager
def interrupted(after=0.05):
    """Presses Ctrl-C during the block, which must wait until then and raise `KeyboardInterrupt`."""
    thread, over = threading.get_ident(), threading.Event()

    def is_in_the_block():
        stack = traceback.walk_stack(sys._current_frames()[thread])
        return all(frame.f_code is not entering for frame, _ in stack)

    def press():
        until(lambda: over.is_set() or is_in_the_block())
        if not over.wait(after):
            signal.pthread_kill(thread, signal.SIGINT)

    entering, presser = sys._getframe(1).f_code, threading.Thread(target=press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            presser.start()
            yield
    finally:
        over.set()
        presser.join()
        signal.signal(signal.SIGINT, previous)


def has_ended(pid):
    """Whether a process that is not our child is gone, or only waits to be reaped."""
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(") ")[2][0] in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return True


def is_asleep(*pids):
    """Whether no thread of these processes runs for a while."""

    def switches():
        tasks = (task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir())
        return [(task / "status").read_text().partition("voluntary_ctxt_switches")[2] for task in tasks]

    before = switches()
    time.sleep(0.3)
    return switches() == before
