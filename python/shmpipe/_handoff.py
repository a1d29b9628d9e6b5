"""Attachments for channels that carry only bytes, such as multiprocessing's.

The sender keeps the attachment, and the pickle holds an address and a secret key. The receiver connects to
a thread of the sender's to collect it.
"""

import os
import sys
import weakref
from multiprocessing import parent_process, util
from multiprocessing.context import get_spawning_popen

from . import _native

# How long a child process puts off its exit for a receiver, after the last one came.
_EXIT_DELAY_SECONDS = 5.0
# A key holds the sender's user above its secret. The first release's keys are small, and so name root.
_SECRET_BYTES = 12

# More than one only if threads raced to start the first.
_servers: list[_native.HandoffServer] = []


def deposit(attachment: _native.Buffer | _native.Descriptor) -> tuple[str, int]:
    """Keeps `attachment`, and returns the arguments with which any process can `collect` it, once."""
    if not _servers:
        _servers.append(_native.HandoffServer())
    server = _servers[0]
    key = int.from_bytes(server.user.to_bytes(4) + os.urandom(_SECRET_BYTES))
    server.deposit(key, attachment)
    if (popen := get_spawning_popen()) is not None:
        # The new process may die before it collects.
        weakref.finalize(popen, _discard, key).atexit = False
    return server.address, key


def _discard(key: int) -> None:
    for server in _servers:
        server.discard(key)


def collect(address: str, key: int) -> object:
    try:
        attachment = _native.collect(address, key, key >> 8 * _SECRET_BYTES)
    except EOFError as error:
        raise ConnectionError(
            "the process that sent a shared array, lock, queue or connection through multiprocessing has"
            " exited; keep it alive until it is received, or use shmpipe.Queue, whose items outlive it"
        ) from error
    if attachment is None:
        raise ValueError("a pickle from multiprocessing that refers to shared memory can be loaded only once")
    return attachment


def _leave_to_parent() -> None:
    while _servers:
        _servers.pop().leave_to_parent()


def _wait_for_receivers() -> None:
    if parent_process() is not None:
        for server in _servers:
            server.wait_for_receivers(_EXIT_DELAY_SECONDS)


def _wait_at_exit(_: object = None) -> None:
    # After a queue's feeder thread, which pickles, has been joined at priority -5.
    util.Finalize(None, _wait_for_receivers, exitpriority=-10)


# Pickles name `collect` by the module that it had in the first release.
collect.__module__ = "shmpipe._courier"
sys.modules[collect.__module__] = sys.modules[__name__]

os.register_at_fork(after_in_child=_leave_to_parent)
util.register_after_fork(_wait_at_exit, _wait_at_exit)
_wait_at_exit()
