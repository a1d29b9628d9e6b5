"""The messages between a pool's owner and its workers, and the queues that carry them.

A message is a tag, a pickle and its attachments. The tag is a number times `KINDS`, plus one of the kinds
below. The number is a job's, or for a request the index of the worker.
"""

import contextlib
import math
import os
import select
from collections.abc import Iterable
from typing import Any, Self

from ... import _native
from ..._descriptor import Descriptor
from ..._pickling import Attachment, loads
from . import green_threads
from .failure import annotate, unpack_failure
from .shared_file import SharedFile

KINDS = 8
# To a worker: a call; one whose result is not wanted; a batch of calls; the order to exit.
CALL, CALL_ONLY, BATCH, EXIT = range(4)
# To the owner: the end of a job; part of a batch's log; the end of one call in a batch; a request; a
# message that only ends a wait.
RESULT, FAILURE, LOGGED, CALL_RESULT, CALL_FAILURE, REQUEST, WAKE = range(7)

# An exception takes the place of attachments that could not be received.
Message = tuple[int, bytes, list[Attachment] | BaseException]

# How long a receiver waits in its queue, where it spins first, before it sleeps with no timer.
AWAKE_SECONDS = 0.02


class MessageQueue(_native.MessageQueue):
    """`word` is the place in `shared` where its receivers say that they sleep."""

    _parts: tuple[_native.Queue[Any], SharedFile, int, Descriptor | None]

    def __new__(
        cls, queue: _native.Queue[Any], shared: SharedFile, word: int, doorbell: Descriptor | None = None
    ) -> Self:
        self = super().__new__(
            cls, queue, shared.words, word, None if doorbell is None else doorbell.fileno()
        )
        self._parts = queue, shared, word, doorbell
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._parts


class JobQueue(MessageQueue):
    """From the owner to the workers."""

    def next_message(self, worker: int) -> Message:
        while (message := self.take(worker, AWAKE_SECONDS)) is None:
            if (state := self.announce_sleep()) is not None:
                self.sleep(state, _native.free_idle_memory())
        return message


class ResultQueue(MessageQueue):
    """From the workers to the owner, which sleeps in `poll` so that it can watch them too."""

    _owner: int

    @classmethod
    def create(cls, shared: SharedFile, word: int) -> Self:
        doorbell = Descriptor(os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK))
        self = cls(_native.Queue(), shared, word, doorbell)
        self._owner = os.getpid()
        return self

    def ring(self) -> None:
        """Ends the owner's `poll`, also one that it has not announced."""
        os.eventfd_write(self._doorbell(), 1)

    def poll(self, others: Iterable[int], seconds: float) -> list[int]:
        """Waits for the doorbell or the other descriptors, and returns those that are ready."""
        poller, doorbell = select.poll(), self._doorbell()
        for descriptor in (doorbell, *others):
            poller.register(descriptor, select.POLLIN)
        ready = [event[0] for event in poller.poll(None if seconds == math.inf else seconds * 1000)]
        green_threads.stop_unless_in(self._owner)
        if doorbell in ready:
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(doorbell)
        return ready

    def _doorbell(self) -> int:
        doorbell = self._parts[3]
        assert doorbell is not None
        return doorbell.fileno()


def load_outcome(message: Message, failed: bool) -> tuple[Any, BaseException | None]:
    """The value in a message, or an exception: the one in a `failed` message, or why it cannot be read."""
    _, data, attachments = message
    if isinstance(attachments, BaseException):
        return None, annotate(attachments, "The job's result could not be received.")
    try:
        value = loads(data, attachments)
        return (None, unpack_failure(value)) if failed else (value, None)
    except BaseException as error:  # Loading can raise anything.
        return None, annotate(error, "The job's result could not be loaded.")
