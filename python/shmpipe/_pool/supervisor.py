"""The owner's thread that takes what workers send, and replaces those that die."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from queue import Empty
from typing import Any

from .._native import Queue
from .books import Books, log
from .crew import Crew, Post
from .failure import PackedFailure, WorkerDied, annotate, describe_exit, pack_failure, unpack_failure
from .jobs import Identity, Job, Order
from .lending import Wait
from .registry import Payload, has_descriptors

_CHECK_SECONDS = 0.1


class Supervisor:
    def __init__(self, books: Books, crew: Crew, results: Queue[Any], when_ended: Callable[[], None]) -> None:
        self._when_ended = when_ended
        self._books = books
        self._crew = crew
        self._results = results
        self._terminating = False
        self._last_ticket = 0
        # Set when every worker is ready, or none ever will be.
        self.settled = threading.Event()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run, name="shmpipe-pool", daemon=True)

    def start(self) -> None:
        try:
            self._crew.start()
            self._thread.start()
        except BaseException:
            self._terminating = True
            if self._thread.ident is None:
                self._crew.kill()
                self._when_ended()
            raise

    def enqueue(self, job: Job, payload: Payload, from_a_job: bool = False) -> None:
        if job.order.io not in self._crew.queues:
            raise ValueError(
                f"the pool has no I/O worker {job.order.io}: it has {len(self._crew.queues) - 1}"
            )
        try:
            if self._books.enter(job, payload, from_a_job):
                # A queue holds only a few hundred descriptors, and any number of jobs may bring a lock.
                envelope = job.envelope(None if has_descriptors(payload) else payload)
                self._crew.queues[job.order.io]._put_tagged(envelope, job.ticket)
        except BaseException:
            self._books.withdraw(job.ticket)
            raise

    def stop(self, wait: bool, terminate: bool) -> None:
        """Has the thread look at the books, which are closing."""
        self._terminating |= terminate
        self._results.put((0, "wake", ()))
        if wait and threading.current_thread() is not self._thread:
            # Not `join`: after Ctrl-C in it, Python before 3.13 takes the thread for ended.
            while not self._ended.wait(_CHECK_SECONDS):
                pass

    def _run(self) -> None:
        reason = BrokenExecutor("the pool was terminated")
        try:
            next_check = 0.0
            while not (self._terminating or self._books.close_if_done()):
                self._receive(_CHECK_SECONDS)
                if (now := time.monotonic()) >= next_check:
                    next_check = now + _CHECK_SECONDS / 2
                    for post, exitcode in self._crew.deaths():
                        self._bury(post, exitcode)
            if not self._terminating:
                self._dismiss()
        except BrokenExecutor as error:
            reason = error
        except BaseException as error:
            reason = BrokenExecutor(f"the pool cannot go on: {error!r}")
            reason.__cause__ = error
            # Nobody may be left to tell: early releases of Python 3.12 refuse to fork at exit.
            log.error("%s", reason)
        finally:
            self._crew.kill()
            self._books.abandon(reason)
            self._when_ended()
            self.settled.set()
            self._ended.set()

    def _dismiss(self) -> None:
        self._crew.dismiss()
        # An initializer, or a thread that a job left behind, may still wait for an answer.
        while not (self._terminating or self._crew.has_left(_CHECK_SECONDS)):
            self._drain()

    def _drain(self) -> None:
        for _ in range(self._results.qsize()):
            self._receive(0)

    def _receive(self, timeout: float) -> None:
        try:
            ticket, succeeded, outcome = self._results._get_as(0, timeout)
        except BaseException as error:
            # Loading a result can raise anything, even `Empty`. The receipt tells whether one was taken.
            ticket = self._results._take_receipt(0)
            if ticket and ticket != self._last_ticket:
                self._books.finish(ticket, error=annotate(error, "The job's result could not be loaded."))
            elif not isinstance(error, Empty):
                raise
            return
        self._last_ticket = ticket
        if not ticket:
            getattr(self, f"_on_{succeeded}")(*outcome)
        elif succeeded:
            self._books.finish(ticket, outcome)
        else:
            self._books.finish(ticket, error=unpack_failure(outcome))

    def _bury(self, post: Post, exitcode: int) -> None:
        # Whatever it finished is in the queue by now.
        self._drain()
        assert post.process is not None
        fate = f"the worker {post.process.name} (pid {post.process.pid}) {describe_exit(exitcode)}"
        lost = self._books.held_by(post.number, post.jobs._take_receipt(post.number))
        for ticket in lost:
            error = WorkerDied(fate)
            error.exitcode = exitcode
            self._books.finish(ticket, error=error)
        if not lost:
            log.warning("%s outside any job", fate)
        self._crew.replace(post, exitcode)

    def _on_wake(self) -> None:
        pass

    def _on_ready(self, number: int) -> None:
        self._crew.posts[number].ready = True
        if all(post.ready for post in self._crew.posts):
            self.settled.set()

    def _on_broken(self, number: int, failure: PackedFailure) -> None:
        stage = "take jobs" if self._crew.posts[number].ready else "start"
        raise BrokenExecutor(f"a worker cannot {stage}: {failure[1]}") from unpack_failure(failure)

    def _on_reply_through(self, number: int, replies: Queue[Any]) -> None:
        self._crew.posts[number].replies = replies

    def _on_ask(self, number: int, name: str, arguments: tuple[Any, ...]) -> None:
        replies = self._crew.posts[number].replies
        assert replies is not None
        try:
            replies.put((True, getattr(self, f"_answer_{name}")(number, *arguments)))
        except Exception as error:
            replies.put((False, pack_failure(error)))

    def _answer_run_job(self, number: int, order: Order, payload: Payload | None) -> int:
        """Without a payload the worker runs the job itself, if it gets a ticket."""
        job = Job(order, number if payload is None else None)
        if payload is None:
            self._books.enter(job, None, from_a_job=True)
        else:
            self.enqueue(job, payload, from_a_job=True)
        return job.ticket

    def _answer_payload(self, _number: int, ticket: int) -> Payload | None:
        return self._books.payload(ticket)

    def _answer_lend(self, number: int, wait: Wait) -> object:
        return self._books.lend(number, wait)

    def _answer_failures(self, _number: int, identities: list[Identity]) -> list[PackedFailure]:
        return [pack_failure(error) for error in self._books.failures(identities)]
