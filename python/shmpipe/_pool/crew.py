"""The worker processes, as their owner sees them."""

import os
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from typing import Any

from .._native import Queue
from . import lifeline, worker
from .failure import describe_exit

# How many workers in a row may die at one post before any is ready.
_FALSE_STARTS = 3
# What multiprocessing, too, gives for a process whose exit status is lost.
_UNKNOWN_STATUS = 255


@dataclass
class Post:
    """A place in the pool, which a new worker takes over when one dies."""

    number: int
    io: int | None
    jobs: Queue[Any]
    process: BaseProcess | None = None
    lifeline: int = -1
    ready: bool = False
    false_starts: int = 0
    replies: Queue[Any] | None = None
    missed: bool = False

    def exitcode(self) -> int | None:
        """Its worker's, once that has ended."""
        if self.process is None or self.process.pid is None:
            return None
        if (exitcode := self.process.exitcode) is not None:
            return exitcode
        # A program that ignores SIGCHLD, or reaps every child itself, leaves no status. The second look
        # gives a fork server or another thread the time to report one.
        missed, self.missed = self.missed, not _exists(self.process.pid)
        return _UNKNOWN_STATUS if missed and self.missed else None


class Crew:
    def __init__(self, context: Any, outfit: worker.Outfit, workers: int, io_workers: int) -> None:
        self._context = context
        self._outfit = outfit
        compute_jobs = Queue[Any]()
        self.queues = {None: compute_jobs} | {io: Queue[Any]() for io in range(io_workers)}
        kinds = [None] * workers + list(range(io_workers))
        self.posts = [Post(number, io, self.queues[io]) for number, io in enumerate(kinds)]

    def start(self) -> None:
        for post in self.posts:
            self._fill(post)

    def deaths(self) -> list[tuple[Post, int]]:
        """The posts whose workers have ended, and their exit codes."""
        ended = ((post, post.exitcode()) for post in self.posts)
        return [(post, exitcode) for post, exitcode in ended if exitcode is not None]

    def replace(self, post: Post, exitcode: int) -> None:
        post.false_starts = 0 if post.ready else post.false_starts + 1
        self._vacate(post)
        self._outfit.lookout.relieve()
        if post.false_starts == _FALSE_STARTS:
            raise BrokenExecutor(f"the pool's workers cannot start: the last one {describe_exit(exitcode)}")
        self._fill(post)

    def dismiss(self) -> None:
        """Has idle workers exit."""
        for post in self.posts:
            post.jobs.put(None)

    def has_left(self, timeout: float) -> bool:
        """Whether every worker has ended. It waits up to `timeout` for each."""
        for post in self.posts:
            if post.process is not None:
                post.process.join(timeout)
                if post.exitcode() is None:
                    return False
                self._vacate(post)
        return True

    def kill(self) -> None:
        for post in self.posts:
            if post.process is not None:
                post.process.kill()
        for post in self.posts:
            self._vacate(post)

    def _fill(self, post: Post) -> None:
        workers_end, owners_end = lifeline.create()
        name = f"shmpipe-compute-{post.number}" if post.io is None else f"shmpipe-io-{post.io}"
        arguments = (self._outfit, post.number, post.io, post.jobs, workers_end)
        process = self._context.Process(target=worker.main, args=arguments, name=name)
        try:
            process.start()
        except BaseException:
            lifeline.cut(owners_end)
            raise
        post.process, post.lifeline = process, owners_end

    def _vacate(self, post: Post) -> None:
        if post.process is not None:
            post.process.join()
            lifeline.cut(post.lifeline)
        post.process, post.ready, post.replies, post.missed = None, False, None, False


def _exists(pid: int) -> bool:
    try:
        os.getpgid(pid)
    except ProcessLookupError:
        return False
    return True
