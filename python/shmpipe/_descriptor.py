"""The form in which a descriptor is pickled."""

import fcntl
import os
from collections.abc import Callable
from typing import NoReturn
from weakref import WeakValueDictionary


class Descriptor:
    """A descriptor in a pickle. The receiver gets a `Descriptor` with a copy of it.

    With an `owner`, which keeps it open, it is only borrowed. Without one it is closed when dropped.
    """

    __slots__ = ("__weakref__", "_number", "_owner")

    def __init__(self, number: int, owner: object = None) -> None:
        self._number = number
        self._owner = owner

    @staticmethod
    def lend(number: int, owner: object) -> "Descriptor":
        """One object for all who share a descriptor and never close it, so that it is pickled once."""
        return _lent.get(number) or _lent.setdefault(number, Descriptor(number, owner))

    def lasting(self) -> "Descriptor":
        """One that stays open, and is shared with all who keep the same file."""
        if self._owner is not None and not hasattr(self._owner, "closed"):
            return self
        status = os.fstat(self._number)
        file = status.st_dev, status.st_ino, fcntl.fcntl(self._number, fcntl.F_GETFL)
        return _kept.get(file) or _kept.setdefault(file, Descriptor(os.dup(self._number)))

    def fileno(self) -> int:
        return self._number

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if self._owner is None:
            close(self._number)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "shmpipe's connections, locks and queues can be sent to another process, through shmpipe or"
            " multiprocessing, but cannot be copied or stored with plain pickle"
        )


_lent: WeakValueDictionary[int, Descriptor] = WeakValueDictionary()
_kept: WeakValueDictionary[tuple[int, int, int], Descriptor] = WeakValueDictionary()
