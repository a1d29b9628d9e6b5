"""The items of one `map` on their way to the supervisor, and their results on the way back."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import repeat, starmap
from typing import Any, NamedTuple

from ..._native import all_constant
from ..common.latches import Latch
from ..common.payloads import Packer

_ADDED_TOGETHER = 1024


class Failed(NamedTuple):
    """In place of the results of some items in a row."""

    error: BaseException
    items: int = 1


# The outcomes of some items in a row.
Piece = list[Any] | Failed


class Stream:
    """One thread adds items, one takes results, and the supervisor is between them.

    An item that could change is pickled as it is added, and on its own. So each call gets what a job of its
    own would get, whatever batch it is in. With `spread`, an item is a tuple of arguments. `request`
    has the supervisor look at the stream.
    """

    def __init__(self, packer: Packer, spread: bool, request: Callable[[], None]) -> None:
        self.spread = spread
        # Whether every item so far is small, has no attachment, and could be pickled.
        self.all_light = True
        self.added = 0
        self.closed = False
        self.cancelled = False
        # Set by the supervisor when it has room for more items, and will not look again unless asked to.
        self.wants_items = True
        self.items_taken = Latch()
        self.pieces: deque[Piece] = deque()
        self.taken = 0
        self.changed = Latch()
        # In the forms that `BatchLog.run` takes, or `Failed` for what cannot be sent.
        self._items: deque[Any] = deque()
        # In place of those: all the items, and the places of the ones that are left.
        self._sequence: Sequence[Any] = ()
        self._left = range(0)
        self._packer = packer
        self._request = request

    def add(self, item: Any) -> None:
        if self.all_light and (light := self._packer.light_items((item,))):
            item = light[0]
        elif not all_constant((item,)):
            self.all_light = False
            try:
                item = [*self._packer.pack(item, True)]
            except Exception as error:
                item = Failed(error)
        self._items.append(item)
        self.added += 1
        if self.wants_items:
            self._announce()

    def add_all(self, items: Sequence[Any]) -> None:
        for start in range(0, len(items), _ADDED_TOGETHER):
            part = items[start : start + _ADDED_TOGETHER]
            light = self._packer.light_items(part) if self.all_light else []
            self._items.extend(light)
            self.added += len(light)
            if light and self.wants_items:
                self._announce()
            for item in part[len(light) :]:
                self.add(item)

    def add_failure(self, error: BaseException) -> None:
        self.all_light = False
        self._items.append(Failed(error))
        self.added += 1
        self._announce()

    def add_at_once(self, items: Any) -> bool:
        """Takes a built-in sequence of constants as all the items, and says whether it was one."""
        if type(items) is list:
            items = items.copy()  # First, as another thread may be changing it.
        if not (type(items) is range or all_constant(items)):
            return False
        self.added = len(items)
        self._sequence = items
        self._left = range(self.added)
        self._announce()
        return True

    def waiting(self) -> int:
        """How many items the supervisor has not taken."""
        return len(self._items) + len(self._left)

    def take_items(self, count: int) -> Sequence[Any]:
        """In the supervisor."""
        if left := self._left:
            self._left = left[count:]
            return self._sequence[left.start : left.start + count]
        items = list(starmap(self._items.popleft, repeat((), count)))
        self.items_taken.open()
        return items

    def close(self) -> None:
        """No more items will be added."""
        self.closed = True
        self.changed.open()

    def cancel(self) -> None:
        """Drops the items whose calls have not begun."""
        self.cancelled = True
        if self.taken < self.added:
            self._announce()

    def next_piece(self, end: float) -> Piece | None:
        """`None` after the last. Raises `TimeoutError` at the time `end`."""
        while not self.pieces:
            if self.closed and self.taken == self.added:
                return None
            if not self.changed.wait(end - time.monotonic()):
                raise TimeoutError
        piece = self.pieces.popleft()
        self.taken += piece.items if isinstance(piece, Failed) else len(piece)
        return piece

    def _announce(self) -> None:
        self.wants_items = False
        self._request()
