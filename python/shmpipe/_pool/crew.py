"""The worker processes, as their owner sees them."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from typing import Any

from .._queue import Queue
from . import lifeline, worker
from .failure import describe_exit

# How many workers in a row may die at one post before any is ready.
_FALSE_STARTS = 3
_NAP_SECONDS = 0.1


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
        ended = ((post, post.process.exitcode) for post in self.posts if post.process is not None)
        return [(post, exitcode) for post, exitcode in ended if exitcode is not None]

    def replace(self, post: Post, exitcode: int) -> None:
        post.false_starts = 0 if post.ready else post.false_starts + 1
        self._vacate(post)
        if post.false_starts == _FALSE_STARTS:
            raise BrokenExecutor(f"the pool's workers cannot start: the last one {describe_exit(exitcode)}")
        self._fill(post)

    def dismiss(self, give_up: Callable[[], bool]) -> None:
        """Has idle workers exit, and waits for them."""
        for post in self.posts:
            post.jobs.put(None)
        for post in self.posts:
            while post.process is not None and post.process.exitcode is None and not give_up():
                post.process.join(_NAP_SECONDS)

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
        post.process, post.ready, post.replies = None, False, None
