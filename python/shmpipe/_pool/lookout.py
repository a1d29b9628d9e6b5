"""Keeps the cost of an idle pool from growing with its size.

Whoever waits on a queue wakes ten times a second. So after a while only one compute worker, the lookout,
goes on waiting there. The others doze until it gets a job and hands its turn on.
"""

import contextlib
import os
import select
from queue import Empty
from typing import Any

from .._descriptor import Descriptor
from .._native import Queue

AWAKE_SECONDS = 0.5
DOZE_SECONDS = 10.0
# A wait on a queue is also when a process gives back shared memory that nobody uses any more.
_GLANCE_SECONDS = 0.001


class Lookout:
    def __init__(self) -> None:
        # Not zero while the turn is free.
        self._turn = Descriptor(os.eventfd(1, os.EFD_CLOEXEC | os.EFD_NONBLOCK))

    def next_job(self, jobs: Queue[Any], taker: int) -> Any:
        seconds = AWAKE_SECONDS
        while True:
            try:
                return jobs._get_as(taker, seconds)
            except Empty:
                seconds = _GLANCE_SECONDS
            if self._doze():
                job = jobs._get_as(taker)
                self.relieve()
                return job

    def relieve(self) -> None:
        """Frees the turn. The owner does so after any death: a second lookout is harmless."""
        os.eventfd_write(self._turn.fileno(), 1)

    def _doze(self) -> bool:
        """Says whether this worker got the turn."""
        free = select.poll()
        free.register(self._turn, select.POLLIN)
        while free.poll(DOZE_SECONDS * 1000):
            with contextlib.suppress(BlockingIOError):
                return bool(os.eventfd_read(self._turn.fileno()))
        return False
