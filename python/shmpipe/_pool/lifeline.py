"""Ends a worker when its pool's owner dies, whatever the worker is doing.

The owner holds the only write end of a pipe, and the kernel signals the reader when that closes. Unlike
`PR_SET_PDEATHSIG`, this depends neither on the thread that forked nor on a fork server in between.
"""

import fcntl
import os
import select
import signal

from .._descriptor import Descriptor

_write_ends: set[int] = set()


def create() -> tuple[Descriptor, int]:
    """The end for the worker, and the one to `cut` after it has ended."""
    read_end, write_end = os.pipe()
    _write_ends.add(write_end)
    return Descriptor(read_end), write_end


def cut(write_end: int) -> None:
    _write_ends.remove(write_end)
    os.close(write_end)


def hold(read_end: Descriptor) -> None:
    fcntl.fcntl(read_end, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(read_end, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(read_end, fcntl.F_SETFL, os.O_ASYNC)
    already_cut = select.poll()
    already_cut.register(read_end)
    if already_cut.poll(0):
        os._exit(1)


def _leave_to_the_parent() -> None:
    while _write_ends:
        os.close(_write_ends.pop())


os.register_at_fork(after_in_child=_leave_to_the_parent)
