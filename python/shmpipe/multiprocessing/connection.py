"""Pipes over shared memory. Listeners, clients and `Connection` itself are the standard ones."""

import socket
from collections.abc import Iterable
from multiprocessing import connection as _standard
from multiprocessing.connection import Client, Listener
from multiprocessing.connection import Connection as Connection
from typing import Any, TypeVar

from .. import _connection, _wait
from ._ends import Direction, End, SocketEnd
from ._limits import has_descriptors_to_spare
from ._standard_names import names_of

__all__ = ["Client", "Listener", "Pipe", "wait"]

_Waitable = TypeVar("_Waitable")


def Pipe(duplex: bool = True) -> tuple[Connection, Connection]:
    """Two connected ends. Without `duplex`, the first only receives and the second only sends."""
    if not has_descriptors_to_spare():
        return _standard.Pipe(duplex)
    channels, forth, back = _connection.Pipe(duplex), Direction(), Direction()
    first, second = socket.socketpair()
    return SocketEnd(channels[0], first, back, forth), SocketEnd(channels[1], second, forth, back)


def wait(object_list: Iterable[_Waitable], timeout: float | None = None) -> list[_Waitable]:
    """Waits until some of the objects are ready to read, and returns those. After `timeout`, none."""
    objects = list(object_list)
    watched: list[Any] = [item._waitable() if isinstance(item, End) else item for item in objects]
    ready = set(map(id, _wait.wait(watched, timeout)))
    return [item for item, stand_in in zip(objects, watched, strict=True) if id(stand_in) in ready]


__getattr__ = names_of(_standard)
