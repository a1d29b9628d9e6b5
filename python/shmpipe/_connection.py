"""Connections with the calls of `multiprocessing.connection`."""

from typing import Self

from . import _native
from ._arrays import Reduction
from ._descriptor import Descriptor

__all__ = ["Connection", "Pipe"]


class Connection(_native.Connection):
    """One end of a channel of messages."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Reduction:
        descriptors = [Descriptor(number, self) for number in self._descriptors()]
        if not descriptors:
            raise TypeError("only the ends of a Pipe() can be sent to another process; let it connect itself")
        return _adopt, (descriptors, self.readable, self.writable)


def _adopt(descriptors: list[Descriptor], readable: bool, writable: bool) -> Connection:
    return Connection(_native.Link.adopt(descriptors), readable, writable)


def Pipe(duplex: bool = True) -> tuple[Connection, Connection]:
    """Two connected ends. Without `duplex`, the first only receives and the second only sends."""
    first, second = _native.Link.pair()
    return Connection(first, True, duplex), Connection(second, duplex, True)
