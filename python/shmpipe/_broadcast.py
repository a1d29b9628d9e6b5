"""One writer and many readers, with each message written once."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

from . import _native
from ._asyncio import Waits, asyncio
from ._listener import Address, Users, _text

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Lagged(Exception):
    """A lossy subscriber was overtaken. The next receive goes on after the gap."""

    __module__ = "shmpipe"

    def __init__(self, missed: int) -> None:
        super().__init__(missed)
        #: Exactly how many messages the gap holds.
        self.missed = missed

    def __str__(self) -> str:
        return f"the subscriber fell behind, and missed {self.missed} of the publisher's messages"


@dataclass(frozen=True, kw_only=True)
class SubscriberInfo:
    """One subscriber, at the moment of `Publisher.subscribers`."""

    __module__ = "shmpipe"

    id: int
    #: `None` if it is in a PID namespace that this process cannot see.
    pid: int | None
    uid: int
    gid: int
    lossy: bool
    #: How many of the messages for it are still to be received or reported missed.
    lag: int


class _End:
    """What a publisher and a subscriber share."""

    _waits: Waits | None = None

    def close(self) -> None:
        """Closes it. Calls that other threads or tasks are waiting in raise `OSError`."""
        super().close()  # type: ignore[misc]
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

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be sent to another process; send the address")


class Publisher(_End, _native.Publisher):
    """Sends each message to all of its subscribers, at a name or a socket path; by default at a new name.

    `capacity` is the size of the ring in bytes: a power of two, 2 MiB by default. It lets in its own user,
    root, and the user ids in `allow_users`; or everyone, if that is "any".
    """

    __module__ = "shmpipe"

    def __new__(
        cls, address: Address | None = None, *, capacity: int | None = None, allow_users: Users = ()
    ) -> Self:
        return super().__new__(cls, None if address is None else _text(address), capacity, allow_users)

    def subscribers(self) -> list[SubscriberInfo]:
        """The subscribers and their lags, oldest first. It works while another thread's send is held up."""
        return [
            SubscriberInfo(id=id_, pid=pid, uid=uid, gid=gid, lossy=lossy, lag=lag)
            for id_, pid, uid, gid, lossy, lag in self._subscribers()
        ]

    async def send_async(self, obj: object) -> None:
        """As `send`. If it is cancelled, no subscriber gets any part of the message."""
        await self._send(_native.Publication.of_object(obj))

    async def send_bytes_async(self, buf: ReadableBuffer, offset: int = 0, size: int | None = None) -> None:
        """As `send_bytes`. If it is cancelled, no subscriber gets any part of the message."""
        await self._send(_native.Publication.of_bytes(buf, offset, size))

    async def _send(self, message: _native.Publication) -> None:
        # There is nothing to give up: whatever is sent next aborts it.
        await self._async().send(self._send_step, lambda _: None, message)

    async def wait_for_subscribers_async(self, count: int, timeout: float | None = None) -> int:
        """As `wait_for_subscribers`."""
        watch = self._watch_joins(count)
        async with asyncio.timeout(timeout):
            while isinstance(descriptor := watch.step(), int):
                await Waits().readable(descriptor, stays=False)
        return max(operator.index(count), len(self._subscribers()))


class Subscriber(_End, _native.Subscriber):
    """Gets every message that the publisher at `address` sends from now on, whole and in order.

    With `lossy` it misses messages in place of holding the publisher back. `timeout` is how many seconds to
    wait for a publisher that is stopped. The publisher must be of this user, of root, or of `allow_users`.
    """

    __module__ = "shmpipe"

    def __new__(
        cls, address: Address, *, lossy: bool = False, timeout: float | None = None, allow_users: Users = ()
    ) -> Self:
        return super().__new__(cls, _text(address), bool(lossy), timeout, allow_users, Lagged)

    @classmethod
    async def connect_async(
        cls, address: Address, *, lossy: bool = False, timeout: float | None = None, allow_users: Users = ()
    ) -> Self:
        """As `Subscriber(address)`, which keeps the loop for as long as the publisher is stopped."""
        return await asyncio.to_thread(cls, address, lossy=lossy, timeout=timeout, allow_users=allow_users)

    async def recv_async(self) -> Any:
        """As `recv`. If it is cancelled, no message is lost."""
        return await self._async().receive(partial(self._recv_step, True))

    async def recv_bytes_async(self) -> bytes:
        """As `recv_bytes`. If it is cancelled, no message is lost."""
        message: bytes = await self._async().receive(partial(self._recv_step, False))
        return message
