"""What workers tell their pool's owner and ask of it, apart from results. The supervisor calls it."""

from concurrent.futures import BrokenExecutor
from typing import Any

from .._native import Queue
from .common.failure import PackedFailure, pack_failure, unpack_failure
from .common.latches import Milestone
from .common.messages import Message, load_outcome
from .common.payloads import Payload
from .dispatch import Dispatcher, call_kind
from .jobs.job import Identity, Job, Options
from .jobs.nested_waits import Wait
from .jobs.table import JobTable
from .processes.replacement import Replacer
from .processes.slots import Slots


class Requests:
    """A worker's `tell(name)` comes to `_on_name`, and its `_ask(name)` to `_answer_name`."""

    def __init__(self, table: JobTable, dispatcher: Dispatcher, slots: Slots, replacer: Replacer) -> None:
        # Every worker is ready, or none ever will be.
        self.settled = Milestone()
        # A worker is about to exit, which only a wait in `poll` sees at once.
        self.exit_expected = False
        self._table = table
        self._dispatcher = dispatcher
        self._slots = slots
        self._replacer = replacer

    def handle(self, index: int, message: Message) -> None:
        request, error = load_outcome(message, False)
        try:
            if error is None:
                getattr(self, f"_on_{request[0]}")(index, *request[1])
                return
        except OSError as obstacle:
            error = obstacle
        # A limit was reached, and the worker would wait for ever for its answer.
        self._replacer.give_up_on(self._slots.all[index], error)

    def _on_ready(self, index: int) -> None:
        self._slots.all[index].ready = True
        if not self.settled.reached and all(slot.ready for slot in self._slots.all):
            self.settled.reach()

    def _on_leaving(self, index: int) -> None:
        self._slots.all[index].leaving = self.exit_expected = True

    def _on_broken(self, index: int, failure: PackedFailure) -> None:
        stage = "take jobs" if self._slots.all[index].ready else "start"
        raise BrokenExecutor(f"a worker cannot {stage}: {failure[1]}") from unpack_failure(failure)

    def _on_reply_through(self, index: int, replies: Queue[Any]) -> None:
        self._slots.all[index].replies = replies

    def _on_ask(self, index: int, name: str, arguments: tuple[Any, ...]) -> None:
        if (replies := self._slots.all[index].replies) is None:
            return
        try:
            replies.put((True, getattr(self, f"_answer_{name}")(index, *arguments)))
        except Exception as error:
            replies.put((False, pack_failure(error)))

    def _answer_run_job(self, index: int, options: Options, payload: Payload | None) -> int:
        """Without a payload the worker runs the job itself, if it gets a number."""
        job = Job(options, index if payload is None else None)
        if payload is None:
            self._table.enter(job, None, from_a_job=True)
        else:
            self._dispatcher.enqueue(job, payload, from_a_job=True)
        return job.number

    def _answer_payload(self, _index: int, number: int) -> Payload | None:
        return self._table.unfinished[number].payload

    def _answer_awaited_job(self, index: int, wait: Wait) -> object:
        job = self._table.assign(index, wait)
        return job and (job.options.io, job.number, call_kind(job))

    def _answer_failures(self, _index: int, identities: list[Identity]) -> list[PackedFailure]:
        return [pack_failure(error) for error in self._table.groups.failures(identities)]
