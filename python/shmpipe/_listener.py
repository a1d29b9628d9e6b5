"""Connections between processes that find each other by an address."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from multiprocessing.connection import answer_challenge, deliver_challenge
from typing import Any, Literal, NoReturn, Self

from . import _native
from ._asyncio import Waits, asyncio
from ._connection import Connection

Address = str | bytes | os.PathLike[str]
Users = Collection[int] | Literal["any"]
_Challenges = tuple[Callable[[Any, bytes], None], ...]
_AS_LISTENER: _Challenges = (deliver_challenge, answer_challenge)
_AS_CLIENT: _Challenges = (answer_challenge, deliver_challenge)
# Between tries at a listener whose backlog is full.
_RETRY_SECONDS = 0.01


class Listener:
    """Accepts connections at a name or a socket path; by default at a new name. `backlog` is ignored.

    It lets in its own user, root, and the user ids in `allow_users`; or everyone, if that is "any".
    """

    def __init__(
        self,
        address: Address | None = None,
        family: str | None = None,
        backlog: int = 1,
        authkey: bytes | None = None,
        *,
        allow_users: Users = (),
    ) -> None:
        _check(family, authkey)
        self._listener: _native.Listener | None = _native.Listener(
            None if address is None else _text(address), allow_users
        )
        self._address = self._listener.address
        self._authkey = authkey
        self._last_accepted: str | None = None

    @property
    def address(self) -> str:
        """What to give to `Client`."""
        return self._address

    @property
    def last_accepted(self) -> str | None:
        """As with a Unix socket, whose clients have no address: empty, once one has been accepted."""
        return self._last_accepted

    def accept(self) -> Connection:
        """Waits for the next client."""
        new = self._open().accept(True)
        assert new is not None
        self._last_accepted = ""
        return _authenticate(Connection(new), _AS_LISTENER, self._authkey)

    async def accept_async(self) -> Connection:
        """As `accept`."""
        listener = self._open()
        while (new := listener.accept(False)) is None:
            await Waits().readable(listener.fileno(), stays=False)
        self._last_accepted = ""
        return await _authenticate_async(Connection(new), _AS_LISTENER, self._authkey)

    def fileno(self) -> int:
        """A descriptor for `select`, which is readable when a client may have come."""
        return self._open().fileno()

    def close(self) -> None:
        """Frees the address. Its connections go on, and an `accept` that is waiting raises `OSError`."""
        listener, self._listener = self._listener, None
        if listener is not None:
            listener.close()

    def _open(self) -> _native.Listener:
        if (listener := self._listener) is None:
            raise OSError("listener is closed")
        return listener

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Listener cannot be sent to another process; send its address")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def Client(
    address: Address, family: str | None = None, authkey: bytes | None = None, *, allow_users: Users = ()
) -> Connection:
    """Connects to a listener in Python, Rust or C, of this user, of root, or of one of `allow_users`."""
    _check(family, authkey)
    new = _native.NewConnection.connect(_text(address), True, allow_users)
    assert new is not None
    return _authenticate(Connection(new), _AS_CLIENT, authkey)


async def connect_async(
    address: Address, *, authkey: bytes | None = None, allow_users: Users = ()
) -> Connection:
    """As `Client`."""
    _check(None, authkey)
    while (new := _native.NewConnection.connect(_text(address), False, allow_users)) is None:
        await asyncio.sleep(_RETRY_SECONDS)
    return await _authenticate_async(Connection(new), _AS_CLIENT, authkey)


def _check(family: str | None, authkey: bytes | None) -> None:
    if family not in (None, "AF_UNIX"):
        raise ValueError(f"the family {family!r} is not supported: shmpipe connects processes on one machine")
    if authkey is not None and not isinstance(authkey, bytes):
        raise TypeError("authkey should be a byte string")


def _text(address: Address) -> str:
    if isinstance(address, tuple):
        raise ValueError(f"{address!r} is a network address; shmpipe takes a name or the path of a socket")
    if isinstance(address, os.PathLike):
        return os.path.abspath(address)
    text = os.fsdecode(address)
    # The socket module's spelling of an abstract name.
    return "@" + text[1:] if text.startswith("\0") else text


@contextlib.contextmanager
def _closed_on_error(connection: Connection) -> Iterator[None]:
    try:
        yield
    except BaseException:
        connection.close()
        raise


def _authenticate(connection: Connection, challenges: _Challenges, authkey: bytes | None) -> Connection:
    if authkey is not None:
        with _closed_on_error(connection):
            for challenge in challenges:
                challenge(connection, authkey)
    return connection


async def _authenticate_async(
    connection: Connection, challenges: _Challenges, authkey: bytes | None
) -> Connection:
    if authkey is not None:
        # After a cancellation, the close also ends the thread's wait.
        with _closed_on_error(connection):
            await asyncio.to_thread(_authenticate, connection, challenges, authkey)
    return connection
