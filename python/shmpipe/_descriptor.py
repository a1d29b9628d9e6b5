"""The form in which a descriptor is pickled."""

import os
from collections.abc import Callable
from typing import NoReturn


class Descriptor:
    """A descriptor in a pickle. The receiver gets a `Descriptor` with a copy of it.

    With an `owner`, which keeps it open, it is only borrowed. Without one it is closed when dropped.
    """

    __slots__ = ("_number", "_owner")

    def __init__(self, number: int, owner: object = None) -> None:
        self._number = number
        self._owner = owner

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
