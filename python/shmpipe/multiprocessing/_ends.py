"""The ends of a pipe, as subclasses of the standard `Connection` whose messages go through shared memory."""

from __future__ import annotations

import contextlib
import os
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from typing import TYPE_CHECKING, Any

from .. import _connection, _pickling, _wait
from .._descriptor import Descriptor
from .._native import Counter, Packed, RLock

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_NOTICE = b"\xfe"
# How long a receiver waits for a sender to finish or give up a message that it has announced.
_SENDER_PATIENCE_SECONDS = 1.0


def _whole_pickle(message: bytes, attachments: list[Any]) -> bytes:
    """What `send` sent is read as bytes to be loaded or passed on, so they must hold its arrays."""
    return bytes(ForkingPickler.dumps(_pickling.loads(message, attachments)))


class End(Connection):
    """A shmpipe connection on which ordinary arrays are values. Its `fileno()` serves only for `select`."""

    def __init__(self, channel: _connection.Connection) -> None:
        self._channel = channel
        self._readable, self._writable = channel.readable, channel.writable

    @property
    def closed(self) -> bool:
        return self._channel.closed

    def close(self) -> None:
        self._channel.close()

    def fileno(self) -> int:
        return self._channel.fileno()

    def send(self, obj: Any) -> None:
        self._channel.send(Packed(obj, True))

    def send_bytes(self, buf: ReadableBuffer, offset: int = 0, size: int | None = None) -> None:
        self._channel.send_bytes(buf, offset, size)

    def recv(self) -> Any:
        return self._channel.recv()

    def recv_bytes(self, maxlength: int | None = None) -> bytes:
        message, attachments = self._channel._recv_parts(maxlength)
        if not attachments:
            return message
        whole = _whole_pickle(message, attachments)
        if maxlength is not None and len(whole) > maxlength:
            raise OSError("bad message length")
        return whole

    def recv_bytes_into(self, buf: Any, offset: int = 0) -> int:
        return self._channel._recv_into(buf, offset, _whole_pickle)

    def poll(self, timeout: float | None = 0.0) -> bool:
        return self._channel.poll(timeout)

    def _waitable(self) -> Any:
        """What `shmpipe.wait` can best watch for this end."""
        return self._channel

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._channel,)


class Direction:
    """What the senders and the receivers of one direction of a pipe know of the notices in its socket."""

    def __init__(self) -> None:
        self.notices = Counter()
        # Held from before a sender looks at `notices` until its message is in the channel.
        self.sending = RLock()


class SocketEnd(End):
    """An end whose `fileno()` is a socket to its peer's, as programs expect that pass handles or raw bytes.

    So that `select` sees the messages too, a sender first writes one byte, a notice, unless one is there.
    Only a receiver whose descriptor was asked for removes notices, and the last one only when no message
    waits. Any other pipe therefore makes one system call in its life.

    A sender takes `sending` and then reads `notices`. A receiver lowers `notices` and then looks at
    `sending` and the channel. So the sender writes a new notice, or the receiver leaves the old one.
    """

    _is_exposed = False
    # Whether the user may have written to the socket since this end's last notice.
    _may_have_written = False

    def __init__(
        self, channel: _connection.Connection, peer: socket.socket, incoming: Direction, outgoing: Direction
    ) -> None:
        super().__init__(channel)
        peer.setblocking(True)
        self._socket, self._incoming, self._outgoing = peer, incoming, outgoing
        self._handle: int | None = peer.fileno()
        # One token for each receive that is under way. Without a GIL, a count would lose steps.
        self._receiving: set[object] = set()

    def close(self) -> None:
        self._handle = None
        self._channel.close()
        self._socket.close()

    # The standard class calls it when it is dropped.
    _close = close

    def fileno(self) -> int:
        handle = self._open_handle()
        self._is_exposed = self._may_have_written = True
        # While another thread receives, the channel seems empty to this one.
        if self._readable and not self._receiving:
            self._remove_notices()
        return handle

    def send(self, obj: Any) -> None:
        self._send_with(self._channel.send, Packed(obj, True))

    def send_bytes(self, buf: ReadableBuffer, offset: int = 0, size: int | None = None) -> None:
        if offset or size is not None or type(buf) is not bytes:
            # The standard class checks them, before a notice is written, and calls `_send_bytes`.
            Connection.send_bytes(self, buf, offset, size)
        else:
            self._send_with(self._channel.send_bytes, buf)

    def _send_bytes(self, buf: memoryview) -> None:
        self._send_with(self._channel.send_bytes, buf)

    def recv(self) -> Any:
        return self._receive_with(self._channel.recv)

    def recv_bytes(self, maxlength: int | None = None) -> bytes:
        message: bytes = self._receive_with(End.recv_bytes, self, maxlength)
        return message

    def recv_bytes_into(self, buf: Any, offset: int = 0) -> int:
        length: int = self._receive_with(End.recv_bytes_into, self, buf, offset)
        return length

    def poll(self, timeout: float | None = 0.0) -> bool:
        if self._is_exposed:
            return self._channel.poll() or bool(_wait.wait([self], timeout))
        arrived: bool = self._receive_with(self._channel.poll, timeout)
        return arrived

    def _waitable(self) -> Any:
        return self if self._is_exposed else self._channel

    def __reduce__(self) -> tuple[Any, ...]:
        return _adopt, (self._channel, Descriptor(self._open_handle(), self), self._incoming, self._outgoing)

    def _open_handle(self) -> int:
        if (handle := self._handle) is None:
            raise OSError("handle is closed")
        return handle

    def _send_with(self, send: Callable[[Any], None], message: object) -> None:
        outgoing = self._outgoing
        with outgoing.sending:
            if (self._may_have_written or not outgoing.notices.value) and self._writable:
                self._write_notice()
            send(message)

    def _write_notice(self) -> None:
        self._open_handle()
        # A full socket is readable already, and a closed one is for the channel to report.
        with contextlib.suppress(BlockingIOError, ConnectionError):
            self._socket.send(_NOTICE, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
            self._outgoing.notices.increment()
        self._may_have_written = False

    def _receive_with(self, receive: Callable[..., Any], *arguments: object) -> Any:
        token = object()
        try:
            self._receiving.add(token)
            return receive(*arguments)
        finally:
            self._receiving.discard(token)
            if self._is_exposed and self._readable and not self._receiving:
                self._remove_notices()

    def _remove_notices(self) -> None:
        notices = self._incoming.notices
        try:
            while (count := notices.value) and (count > 1 or not self._channel.poll()):
                # What the user wrote to the socket is for the user to read.
                if self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT) != _NOTICE:
                    return
                if not notices.decrement() and self._expects_a_message():
                    notices.increment()
                    return
                self._socket.recv(1, socket.MSG_DONTWAIT)
        except (OSError, ValueError):
            pass  # Either end is closed, or another receiver was first.

    def _expects_a_message(self) -> bool:
        end = time.monotonic() + _SENDER_PATIENCE_SECONDS
        while self._incoming.sending.locked():
            os.sched_yield()
            if self._channel.poll() or time.monotonic() > end:
                return True
        return self._channel.poll()


def _adopt(
    channel: _connection.Connection, peer: Descriptor, incoming: Direction, outgoing: Direction
) -> SocketEnd:
    return SocketEnd(channel, socket.socket(fileno=os.dup(peer.fileno())), incoming, outgoing)
