"""Exceptions on their way from one process to another."""

import contextlib
import pickle
import signal
import traceback

from .._pickling import Attachment, dumps

# The exception's pickle if it has one, its last line, and its traceback.
PackedFailure = tuple[tuple[bytes, list[Attachment]] | None, str, str]


class WorkerDied(RuntimeError):
    """A worker ended in a job. `exitcode` is its exit status, or minus the number of the signal."""

    __module__ = "shmpipe"
    exitcode: int


class RemoteTraceback(Exception):
    """The cause of an exception from another process, which prints as its traceback there."""


def pack_failure(error: BaseException) -> PackedFailure:
    pickled = None
    with contextlib.suppress(Exception):
        pickled = dumps(error)
    summary = "".join(traceback.format_exception_only(error)).rstrip()
    return pickled, summary, "".join(traceback.format_exception(error)).rstrip()


def unpack_failure(packed: PackedFailure) -> BaseException:
    pickled, summary, text = packed
    error = None
    if pickled is not None:
        with contextlib.suppress(Exception):
            error = pickle.loads(pickled[0], buffers=pickled[1])
    if not isinstance(error, BaseException):
        error = RuntimeError(f"an exception that cannot be pickled and loaded again was raised: {summary}")
    error.__cause__ = RemoteTraceback(f"\n{text}")
    return error


def annotate(error: BaseException, note: str) -> BaseException:
    # A frozen dataclass refuses notes.
    with contextlib.suppress(AttributeError, TypeError):
        if note not in getattr(error, "__notes__", ()):
            error.add_note(note)
    return error


def describe_exit(exitcode: int) -> str:
    if exitcode >= 0:
        return f"exited with status {exitcode}"
    try:
        return f"was killed by {signal.Signals(-exitcode).name}"
    except ValueError:
        return f"was killed by signal {-exitcode}"
