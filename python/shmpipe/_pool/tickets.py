"""Tickets, which decide who gets a job.

A queued job can also be cancelled, or run by a worker that waits for it. So its ticket is on offer in a
shared table, and only the one party that claims it there may go on.
"""

import itertools
import mmap
import os
import tempfile
from typing import Any

from .._descriptor import Descriptor
from .._native import Words

# The low bits of a ticket are its slot in the table. The rest is a serial number, so none comes twice.
SLOTS = 1 << 24
_TABLE_BYTES = SLOTS * 8


class Tickets:
    def __init__(self, table: Descriptor | None = None) -> None:
        self._table = table or _sparse_file(_TABLE_BYTES)
        self._words = Words(mmap.mmap(self._table.fileno(), _TABLE_BYTES))
        self._serials = itertools.count(1)
        self._unused = iter(range(SLOTS))
        self._free: list[int] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Tickets, (self._table,)

    def issue(self) -> int:
        """A new ticket, never zero. Only the pool's owner issues and retires them."""
        slot = self._free.pop() if self._free else next(self._unused, None)
        if slot is None:
            raise RuntimeError(f"a pool holds at most {SLOTS:,} unfinished jobs; wait for some of them first")
        return next(self._serials) * SLOTS + slot

    def retire(self, ticket: int) -> None:
        self.claim(ticket)
        self._free.append(ticket % SLOTS)

    def offer(self, ticket: int) -> None:
        self._words.replace(ticket % SLOTS, 0, ticket)

    def claim(self, ticket: int) -> bool:
        return self._words.replace(ticket % SLOTS, ticket, 0)

    def is_on_offer(self, ticket: int) -> bool:
        return self._words.replace(ticket % SLOTS, ticket, ticket)


def _sparse_file(size: int) -> Descriptor:
    try:
        file = Descriptor(os.memfd_create("shmpipe-tickets"))
    except (AttributeError, OSError):
        with tempfile.TemporaryFile() as fallback:
            file = Descriptor(os.dup(fallback.fileno()))
    os.ftruncate(file.fileno(), size)
    return file
