"""Connections with the calls of `multiprocessing.connection`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from . import _native
from ._arrays import Reduction
from ._asyncio import Waits
from ._buffers import parts_of, with_arrays
from ._descriptor import Descriptor

if TYPE_CHECKING:
    import numpy as np
    from _typeshed import ReadableBuffer
    from numpy.typing import NDArray


class Connection(_native.Connection):
    """One end of a channel of messages, from `Pipe`, `Client` or `Listener.accept`.

    One thread or task may send while another receives, and several of either take turns.
    """

    _waits: Waits | None = None

    def send_buffers(self, buf: ReadableBuffer, arrays: Iterable[NDArray[Any]]) -> None:
        """As `send_bytes`, with the memory of contiguous shared arrays beside it. Nothing is pickled."""
        self._send_buffers(buf, parts_of(arrays))

    def recv_buffers(self) -> tuple[bytes, list[NDArray[np.uint8]]]:
        """As `recv_bytes`, with an array of bytes over each buffer that came with the message."""
        return with_arrays(self._recv_buffers())

    async def send_async(self, obj: object) -> None:
        """As `send`. If it is cancelled, the peer gets no part of the message."""
        await self._async().send(self._send_step, self._give_up, _native.Outgoing.of_object(obj))

    async def send_bytes_async(self, buf: ReadableBuffer, offset: int = 0, size: int | None = None) -> None:
        """As `send_bytes`. If it is cancelled, the peer gets no part of the message."""
        await self._async().send(self._send_step, self._give_up, _native.Outgoing.of_bytes(buf, offset, size))

    async def recv_async(self) -> Any:
        """As `recv`. If it is cancelled, no message is lost."""
        return await self._async().receive(partial(self._recv_step, True))

    async def recv_bytes_async(self) -> bytes:
        """As `recv_bytes`. If it is cancelled, no message is lost."""
        message: bytes = await self._async().receive(partial(self._recv_step, False))
        return message

    async def send_buffers_async(self, buf: ReadableBuffer, arrays: Iterable[NDArray[Any]]) -> None:
        """As `send_buffers`. If it is cancelled, the peer gets no part of the message."""
        outgoing = _native.Outgoing.of_bytes(buf, 0, None, parts_of(arrays))
        await self._async().send(self._send_step, self._give_up, outgoing)

    async def recv_buffers_async(self) -> tuple[bytes, list[NDArray[np.uint8]]]:
        """As `recv_buffers`. If it is cancelled, no message is lost."""
        return with_arrays(await self._async().receive(self._recv_buffers_step))

    def close(self) -> None:
        """Closes the connection. Calls that other threads or tasks are waiting in raise `OSError`."""
        super().close()
        if self._waits is not None:
            self._waits.wake_all()

    def _async(self) -> Waits:
        # Threads that race to make it get the same one.
        waits: Waits = self._waits or vars(self).setdefault("_waits", Waits())
        return waits

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Reduction:
        if (parts := self._parts()) is None:
            raise TypeError("only the ends of a Pipe() can be sent to another process; let it connect itself")
        numbers, send_lock = parts
        descriptors = [Descriptor(number, self) for number in numbers]
        return _adopt, (descriptors, send_lock, self.readable, self.writable)


# Pickles name it, so its name and arguments stay.
def _adopt(
    descriptors: list[Descriptor], send_lock: _native.Lock, readable: bool, writable: bool
) -> Connection:
    return Connection(_native.NewConnection.adopt(descriptors, send_lock), readable, writable)


def Pipe(duplex: bool = True) -> tuple[Connection, Connection]:
    """Two connected ends. Without `duplex`, the first only receives and the second only sends."""
    first, second = _native.NewConnection.pair()
    return Connection(first, True, bool(duplex)), Connection(second, bool(duplex), True)
