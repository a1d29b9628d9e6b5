"""Waiting for any of several connections."""

from __future__ import annotations

import errno
import math
import select
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

from ._native import Connection

if TYPE_CHECKING:
    from _typeshed import FileDescriptorLike

_Waitable = TypeVar("_Waitable", bound="FileDescriptorLike")

# A step gives this in place of a descriptor while another thread uses that half of the connection.
BUSY = -1
BUSY_NAP = 0.01
# Nothing tells of a connection that another thread closes, so look now and then.
_LONGEST_NAP = 1.0


def deadline(timeout: float | None) -> float:
    """The reading of `time.monotonic` at which `timeout` runs out."""
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout cannot be NaN")
    return math.inf if timeout is None else time.monotonic() + timeout


def wait(object_list: Iterable[_Waitable], timeout: float | None = None) -> list[_Waitable]:
    """Waits until some of the objects are ready to read, and returns those. After `timeout` it returns none.

    Beside connections it takes descriptors, such as `Process.sentinel`, and anything with `fileno()`.
    """
    objects, end = list(object_list), deadline(timeout)
    numbers = [None if isinstance(item, Connection) else _number(item) for item in objects]
    while True:
        poller, left = select.poll(), end - time.monotonic()
        nap, arrived = min(max(left, 0.0), _LONGEST_NAP), set()
        for index, item in enumerate(objects):
            watched = item._try_peek() if isinstance(item, Connection) else numbers[index]
            if not isinstance(watched, int):
                arrived.add(index)
                nap = 0.0
            elif watched == BUSY:
                nap = min(nap, BUSY_NAP)
            else:
                poller.register(watched, select.POLLIN)
        events = dict(poller.poll(nap * 1000))
        if any(events.get(number, 0) & select.POLLNVAL for number in numbers if number is not None):
            raise OSError(errno.EBADF, "cannot wait on a closed descriptor")
        ready = [item for index, item in enumerate(objects) if index in arrived or numbers[index] in events]
        if ready or left <= 0:
            return ready


def _number(item: FileDescriptorLike) -> int:
    if not isinstance(item, int) and not hasattr(item, "fileno"):
        raise ValueError(f"cannot wait on {item!r}: it is not a connection and has no descriptor")
    number = item if isinstance(item, int) else item.fileno()
    if number < 0:
        raise ValueError(f"cannot wait on {item!r}: its descriptor is {number}")
    return number
