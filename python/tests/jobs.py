"""Functions that the pool's tests run as jobs."""

import os
import signal

from support import DEADLINE

import shmpipe


def identity(value):
    return value


def fail(message="bad chunk"):
    raise ValueError(message)


def die(number=signal.SIGKILL):
    os.kill(os.getpid(), number)


def block(started, release):
    """Occupies a worker until `release` is set."""
    started.set()
    assert release.wait(DEADLINE)


def occupy(pool, job_id="blocker", **options):
    """Returns, once a worker is busy, the event that frees it."""
    started, release = shmpipe.Event(), shmpipe.Event()
    pool.run_job(job_id, block, (started, release), **options)
    assert started.wait(DEADLINE)
    return release


def increment(array):
    array += 1
    return array
