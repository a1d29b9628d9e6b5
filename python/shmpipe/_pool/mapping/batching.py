"""Runs the items of one `map` in batches. The supervisor's thread does that.

The first batches have one item, and later ones as many as take `_BATCH_SECONDS`. A batch that takes much
longer has met slower calls. It is stopped after its current call: the results so far are read from its
worker's log, and the other items go into new, smaller batches. The same is done when a worker dies, so only
the call that it died in fails.
"""

import functools
import heapq
import math
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from ..._native import BatchLog
from ..._pickling import dumps
from ..common.batches import MOST_CALLS, log_key
from ..common.failure import WorkerDied, annotate
from ..common.messages import BATCH
from ..common.payloads import Payload
from ..dispatch import Dispatcher
from ..jobs.job import Job, Options, Outcome
from ..jobs.table import JobTable, Withdrawn
from .stream import Failed, Piece, Stream

_BATCH_SECONDS = 0.005
_LONGEST_BATCH_SECONDS = 0.1
# Below this, splitting the last items among the workers costs more than it gains.
_SHORTEST_BATCH_SECONDS = 0.0003
# A batch lasts at least this many times as long as loading its function.
_LOADS_PER_BATCH = 10
# A batch is overdue when it has been seen running for this many times its planned length.
_OVERDUE = 4
_GROWTH = 64
_BATCH_BYTES = 256 << 10
# About what the pickle of a batch has beside its function and items.
_FRAME_BYTES = 64
_BATCH_ATTACHMENTS = 32
# For each worker, how many batches are under way: enough to last while the supervisor waits for the GIL.
_FEWEST_BATCHES, _MOST_BATCHES = 2, 32


@dataclass
class Workers:
    """What a map needs of its pool."""

    count: int
    table: JobTable
    dispatcher: Dispatcher
    logs: list[BatchLog]
    # The batches of all maps that are under way, by their jobs' numbers.
    batches: dict[int, "Batch"]


@dataclass(eq=False)
class Batch:
    run: "Run"
    job: Job
    # The place of its first item in the map.
    start: int
    items: Sequence[Any]
    # How many of them have their outcome.
    done: int = 0
    log: BatchLog | None = None
    # When it was last seen to run, and how many calls had begun.
    seen: tuple[float, int] | None = None
    stopped: bool = False

    def take_log(self, logged: tuple[int, bytes] | None) -> None:
        # A log that starts further on must wait for the messages that were sent before it.
        if logged is None or logged[0] > self.done:
            return
        values, failed = BatchLog.decode(logged[1], self.done - logged[0])
        place = 0
        for index in failed:
            self.take(values[place:index])
            self.take(Failed(annotate(values[index], "The job's result could not be loaded.")))
            place = index + 1
        self.take(values[place:] if place else values)

    def take(self, piece: Piece) -> None:
        """The outcomes of its next items."""
        if count := piece.items if isinstance(piece, Failed) else len(piece):
            self.run.deliver(self.start + self.done, count, piece)
            self.done += count


class Run:
    """With `ordered`, results are given in the order of their items. A batch has at most `largest` items.

    An exception in place of the pickled `function` is the outcome of every item.
    """

    def __init__(
        self, stream: Stream, function: Payload | Exception, ordered: bool, largest: int = MOST_CALLS
    ) -> None:
        self.stream = stream
        self.size = 1
        self._function = function
        self._ordered = ordered
        self._largest = self._fitting = largest
        self._call_seconds = math.inf
        self._load_seconds = 0.0
        self._batches: set[Batch] = set()
        self._next_look = math.inf
        # The place of the stream's next item.
        self._place = 0
        # A heap of items that came back from batches, by the place of the first.
        self._returned: list[tuple[int, Sequence[Any]]] = []
        # Pieces that came before their turn, by place, and the place whose turn it is.
        self._early: dict[int, tuple[int, Piece]] = {}
        self._turn = 0
        self._workers: Workers
        self._aborting = threading.RLock()

    def advance(self, workers: Workers, now: float) -> float | None:
        """Does what is due. Returns the seconds until more is, or `None` if it has nothing under way."""
        self._workers, stream = workers, self.stream
        if stream.cancelled:
            self.abort(CancelledError())
        elif now >= self._next_look:
            self._stop_overdue(now)
        # Batches that are short only because their size is still growing stay few.
        lasting = 3 * _BATCH_SECONDS / (self._load_seconds + self._fitting * self._call_seconds)
        most = workers.count * int(min(max(lasting, _FEWEST_BATCHES), _MOST_BATCHES))
        while len(self._batches) < most:
            if not (self._returned or stream.waiting()):
                stream.wants_items = True
                if not stream.waiting():
                    break
            self._send(*self._next_items())
        if not self._batches:
            return None
        if all(batch.stopped or len(batch.items) == 1 for batch in self._batches):
            self._next_look = math.inf
        else:
            self._next_look = min(self._next_look, now + _OVERDUE * self._batch_seconds())
        return self._next_look - now

    def abort(self, reason: BaseException) -> None:
        """Fails the items whose calls have not begun. Once the pool has ended, any thread may call it."""
        with self._aborting:
            for batch in list(self._batches):
                if not self._workers.table.withdraw(batch.job):
                    self._stop(batch)
            while self._returned:
                start, items = heapq.heappop(self._returned)
                self.deliver(start, len(items), Failed(reason, len(items)))
            self.stream.wants_items = True
            self.stream.items_taken.open()
            if count := self.stream.waiting():
                self.deliver(self._from_stream(count)[0], count, Failed(reason, count))

    def deliver(self, place: int, count: int, piece: Piece) -> None:
        if not self._ordered:
            self.stream.pieces.append(piece)
        else:
            self._early[place] = count, piece
            if place != self._turn:
                return
            while entry := self._early.pop(self._turn, None):
                self._turn += entry[0]
                self.stream.pieces.append(entry[1])
        self.stream.changed.open()

    def _next_items(self) -> tuple[int, Sequence[Any]]:
        size = min(self.size, self._fitting)
        if self._returned:
            start, items = heapq.heappop(self._returned)
        else:
            left = self.stream.waiting()
            worthwhile = max(_SHORTEST_BATCH_SECONDS, self._load_seconds) / self._call_seconds
            share = max(left // (2 * self._workers.count), int(worthwhile), 1)
            start, items = self._from_stream(min(size, share, left))
        if not self.stream.all_light:
            size = _light_prefix(items[:size])
        if len(items) > size:
            heapq.heappush(self._returned, (start + size, items[size:]))
            items = items[:size]
        return start, items

    def _from_stream(self, count: int) -> tuple[int, Sequence[Any]]:
        start, self._place = self._place, self._place + count
        return start, self.stream.take_items(count)

    def _send(self, start: int, items: Sequence[Any]) -> None:
        if isinstance(items[0], Failed):
            self.deliver(start, 1, items[0])
            return
        if isinstance(self._function, Exception):
            self.deliver(start, len(items), Failed(self._function, len(items)))
            self._resize(0, len(items))
            return
        workers, stream = self._workers, self.stream
        batch = Batch(self, Job(Options()), start, items)
        batch.job.on_end = functools.partial(self._ended, batch)
        self._batches.add(batch)
        try:
            payload = dumps((self._function, items, stream.spread))
            own_bytes = max(len(payload[0]) - len(self._function[0]) - _FRAME_BYTES, 1)
            self._fitting = min(max(len(items) * _BATCH_BYTES // own_bytes, 1), self._largest)
            workers.dispatcher.enqueue(batch.job, payload, True, BATCH)
        except Exception as error:
            if batch in self._batches:
                self._ended(batch, (None, error))
        else:
            workers.batches[batch.job.number] = batch

    def _ended(self, batch: Batch, outcome: Outcome) -> None:
        self._batches.discard(batch)
        self._workers.batches.pop(batch.job.number, None)
        value, error = outcome
        if error is None:
            load_seconds, seconds, logged = value
            # The least, as the first load may import a module, and any may be preempted.
            self._load_seconds = min(self._load_seconds or load_seconds, load_seconds)
            batch.take_log(logged)
            if not batch.stopped:
                self._resize(seconds / len(batch.items), len(batch.items))
            return
        begun = self._stop(batch)
        if isinstance(error, WorkerDied) and begun is None:
            self._give_back(batch, 1)
        batch.take(
            Failed(CancelledError() if type(error) is Withdrawn else error, len(batch.items) - batch.done)
        )

    def _stop_overdue(self, now: float) -> None:
        self._next_look = math.inf
        for batch in self._batches:
            if batch.stopped or len(batch.items) == 1 or (log := self._log_of(batch)) is None:
                continue
            if (begun := log.begun(log_key(batch.job.number))) is None:
                continue
            if batch.seen is not None:
                self._stop(batch)
                self._resize((now - batch.seen[0]) / (begun - batch.seen[1] + 1), 1 + self.size // _GROWTH)
            batch.seen = now, begun

    def _stop(self, batch: Batch) -> int | None:
        """Lets no more of its calls begin, and takes the results so far. Returns how many have begun."""
        log, key = self._log_of(batch), log_key(batch.job.number)
        if log is None or (begun := log.stop(key)) is None:
            return None
        batch.stopped = True
        batch.take_log(log.read(key))
        self._give_back(batch, begun)
        return begun

    def _give_back(self, batch: Batch, kept: int) -> None:
        if len(batch.items) > kept:
            heapq.heappush(self._returned, (batch.start + kept, batch.items[kept:]))
            batch.items = batch.items[:kept]

    def _log_of(self, batch: Batch) -> BatchLog | None:
        if batch.log is None and batch.job.number:
            key = log_key(batch.job.number)
            batch.log = next((log for log in self._workers.logs if log.begun(key) is not None), None)
        return batch.log

    def _batch_seconds(self) -> float:
        return min(max(_BATCH_SECONDS, _LOADS_PER_BATCH * self._load_seconds), _LONGEST_BATCH_SECONDS)

    def _resize(self, call_seconds: float, measured: int) -> None:
        self._call_seconds = max(call_seconds, 1e-9)
        fits = int(self._batch_seconds() / self._call_seconds)
        self.size = max(min(fits, max(self.size, measured * _GROWTH), self._largest), 1)


def _light_prefix(items: Sequence[Any]) -> int:
    """How many of the items can share a batch. One that cannot be sent stays alone."""
    size = attachments = 0
    for index, item in enumerate(items):
        if type(item) is bytearray:
            size += len(item)
        elif type(item) is list:
            size, attachments = size + len(item[0]), attachments + len(item[1])
        if type(item) is Failed or size > _BATCH_BYTES or attachments > _BATCH_ATTACHMENTS:
            return max(index, 1)
    return len(items)
