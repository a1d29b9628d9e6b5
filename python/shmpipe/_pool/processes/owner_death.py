"""Ends a worker when its pool's owner dies, whatever the worker is doing.

The owner holds the only write end of a pipe, and the kernel kills the reader when that closes. Unlike
`PR_SET_PDEATHSIG`, this depends neither on the thread that forked nor on a fork server in between, and it
lasts through a change of user.
"""

import fcntl
import os
import select
import signal
from typing import Protocol

from ..._descriptor import Descriptor


class Closable(Protocol):
    def close(self) -> None: ...


_owner_only: set[Closable] = set()


def pipe() -> tuple[Descriptor, Closable]:
    """The end for the worker, and the one for the owner to `close`."""
    read_end, write_end = os.pipe()
    owners_end = open(write_end, "wb", buffering=0)  # noqa: SIM115
    keep_from_children(owners_end)
    return Descriptor(read_end), owners_end


def keep_from_children(file: Closable) -> None:
    """Has every forked child close its copy, so that the file's peer sees the end when this process dies."""
    _owner_only.add(file)


def close(file: Closable) -> None:
    file.close()
    _owner_only.discard(file)


def die_at_end_of(read_end: Descriptor) -> None:
    fcntl.fcntl(read_end, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(read_end, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(read_end, fcntl.F_SETFL, os.O_ASYNC)
    already_closed = select.poll()
    already_closed.register(read_end)
    if already_closed.poll(0):
        os._exit(1)


def _close_in_child() -> None:
    while _owner_only:
        _owner_only.pop().close()


os.register_at_fork(after_in_child=_close_in_child)
