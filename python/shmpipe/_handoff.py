"""Attachments for channels that carry only bytes, such as multiprocessing's.

The sender keeps the attachment, and the pickle holds a ticket. The receiver connects to a thread of the
sender's to collect it.
"""

import contextlib
import itertools
import os
import sys
import threading
import weakref
from multiprocessing import parent_process, util
from multiprocessing.context import get_spawning_popen
from typing import Any

from . import _native

# How long a child process puts off its exit for a receiver, after the last one came.
LINGER_SECONDS = 5.0


class _Server:
    def __init__(self) -> None:
        self._listener: _native.Listener | None = None
        self._waiting: dict[int, object] = {}
        self._tickets = itertools.count()
        self._change = threading.Condition()

    def deposit(self, attachment: object) -> tuple[str, int]:
        with self._change:
            if self._listener is None:
                listener = _native.Listener(None)
                _start(self._serve, listener)
                self._listener = listener
            ticket = next(self._tickets)
            self._waiting[ticket] = attachment
        if (popen := get_spawning_popen()) is not None:
            # The new process may die before it collects.
            weakref.finalize(popen, self._waiting.pop, ticket, None).atexit = False
        return self._listener.address, ticket

    def _serve(self, listener: _native.Listener) -> None:
        while True:
            # At the descriptor limit it fails, and may be called again.
            with contextlib.suppress(OSError):
                if link := listener.accept(True):
                    _start(self._hand_over, _native.Connection(link))

    def _hand_over(self, client: _native.Connection) -> None:
        with contextlib.closing(client), contextlib.suppress(OSError, EOFError, ValueError):
            ticket = int(client.recv_bytes())
            client.send(self._waiting.get(ticket))
            with self._change:
                self._waiting.pop(ticket, None)
                self._change.notify_all()

    def linger(self) -> None:
        with self._change:
            while self._waiting and self._change.wait(LINGER_SECONDS):
                pass

    def forget(self) -> None:
        self._waiting.clear()


def _start(target: Any, argument: object) -> None:
    threading.Thread(target=target, args=(argument,), name="shmpipe-handoff", daemon=True).start()


_server = _Server()


def deposit(attachment: object) -> tuple[str, int]:
    """Keeps `attachment`, and returns the arguments with which any process can `collect` it, once."""
    return _server.deposit(attachment)


def collect(address: str, ticket: int) -> object:
    try:
        link = _native.NewConnection.connect(address, True)
        assert link is not None
        with contextlib.closing(_native.Connection(link)) as sender:
            sender.send_bytes(b"%d" % ticket)
            attachment = sender.recv()
    except (ConnectionError, EOFError) as error:
        raise ConnectionError(
            "the process that sent a shared array, lock, queue or connection through multiprocessing has"
            " exited; keep it alive until it is received, or use shmpipe.Queue, whose items outlive it"
        ) from error
    if attachment is None:
        raise ValueError("a pickle from multiprocessing that refers to shared memory can be loaded only once")
    return attachment


def _start_afresh() -> None:
    global _server
    _server.forget()
    _server = _Server()


def _linger() -> None:
    if parent_process() is not None:
        _server.linger()


def _linger_at_exit(_: object = None) -> None:
    # After a queue's feeder thread, which pickles, has been joined at priority -5.
    util.Finalize(None, _linger, exitpriority=-10)


# Pickles name `collect` by the module that it had in the first release.
collect.__module__ = "shmpipe._courier"
sys.modules[collect.__module__] = sys.modules[__name__]

os.register_at_fork(after_in_child=_start_afresh)
util.register_after_fork(_linger_at_exit, _linger_at_exit)
_linger_at_exit()
