"""The form in which a descriptor is pickled."""

import fcntl
import os
from typing import NoReturn
from weakref import WeakValueDictionary

from . import _native


class Descriptor(_native.Descriptor):
    """A descriptor in a pickle. The receiver gets a `Descriptor` with a copy of it.

    With an `owner`, which keeps it open, it is only borrowed. Without one it is closed when dropped.
    """

    __slots__ = ()

    @staticmethod
    def borrowed(number: int, owner: object) -> "Descriptor":
        """One object for all who share a descriptor and never close it, so that it is pickled once."""
        return _borrowed.get(number) or _borrowed.setdefault(number, Descriptor(number, owner))

    def lasting(self) -> "Descriptor":
        """One that stays open, and is shared with all who keep the same file."""
        if self._owner is not None and not hasattr(self._owner, "closed"):
            return self
        status = os.fstat(self.fileno())
        file = status.st_dev, status.st_ino, fcntl.fcntl(self.fileno(), fcntl.F_GETFL)
        return _kept.get(file) or _kept.setdefault(file, Descriptor(os.dup(self.fileno())))

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "shmpipe's connections, locks and queues can be sent to another process, through shmpipe or"
            " multiprocessing, but cannot be copied or stored with plain pickle"
        )


_borrowed: WeakValueDictionary[int, Descriptor] = WeakValueDictionary()
_kept: WeakValueDictionary[tuple[int, int, int], Descriptor] = WeakValueDictionary()

_native.set_hook("descriptor", Descriptor)
