"""Job numbers, and who gets to run each job.

A queued job can also be cancelled, or run by a worker that waits for it. So its number is on offer in a
shared table, and only the one party that claims it there may go on.
"""

import itertools
import threading
from typing import Any

from .shared_file import SharedFile

# The low bits of a job's number are its place in the table. The rest counts jobs, so none comes twice.
PLACES = 1 << 24
_FIRST_PLACES = 1 << 12
_WITHDRAWN = 1 << 63


class Claims:
    def __init__(self, table: SharedFile | None = None) -> None:
        self._table = table or SharedFile(_FIRST_PLACES)
        self._counts = itertools.count(PLACES, PLACES)
        self._unused = itertools.count()
        self._free: list[int] = []
        self._growing = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Claims, (self._table,)

    def issue(self, offer: bool) -> int:
        """A new number, never zero. Only the pool's owner issues and retires them."""
        try:
            place = self._free.pop()
        except IndexError:
            place = self._new_place()
        number = next(self._counts) + place
        if offer:
            self._table.words.replace(place, 0, number)
        return number

    def retire(self, number: int, was_claimed: bool) -> None:
        place = number % PLACES
        if not was_claimed and self.withdraw(number):
            self._table.words.replace(place, number | _WITHDRAWN, 0)
        self._free.append(place)

    def claim(self, number: int) -> bool:
        try:
            return self._table.words.replace(number % PLACES, number, 0)
        except IndexError:
            self._table.remap()
            return self._table.words.replace(number % PLACES, number, 0)

    def withdraw(self, number: int) -> bool:
        """Whether nobody will run the job. Unlike `claim`, it gives the same answer when it is repeated."""
        replace, place, withdrawn = self._table.words.replace, number % PLACES, number | _WITHDRAWN
        return replace(place, number, withdrawn) or replace(place, withdrawn, withdrawn)

    def is_on_offer(self, number: int) -> bool:
        return self._table.words.replace(number % PLACES, number, number)

    def _new_place(self) -> int:
        place = next(self._unused)
        if place >= PLACES:
            raise RuntimeError(
                f"a pool holds at most {PLACES:,} unfinished jobs; wait for some of them first"
            )
        if place >= self._table.count:
            with self._growing:
                self._table.grow(max(self._table.count, 1 << place.bit_length()))
        return place
