"""Waits between threads that a signal handler cannot deadlock, as it can `threading.Event`."""

import contextlib
import math
import sys
import threading


class Latch:
    """One thread waits at it, and any thread can open it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def open(self) -> None:
        with contextlib.suppress(RuntimeError):  # It is open already.
            self._lock.release()

    def wait(self, seconds: float) -> bool:
        """Whether it was opened since the last wait."""
        if seconds > 0 and sys.is_finalizing():
            raise RuntimeError("cannot wait for a pool after the interpreter has stopped its threads")
        return self._lock.acquire(True, max(seconds, 0) if seconds < threading.TIMEOUT_MAX else -1)


class Milestone:
    """Something that happens once, and that any number of threads can wait for."""

    def __init__(self) -> None:
        self.reached = False
        self._latches: set[Latch] = set()

    def reach(self) -> None:
        self.reached = True
        for latch in self._latches.copy():
            latch.open()

    def wait(self, seconds: float = math.inf) -> bool:
        self._latches.add(latch := Latch())
        try:
            return self.reached or latch.wait(seconds)
        finally:
            self._latches.discard(latch)
