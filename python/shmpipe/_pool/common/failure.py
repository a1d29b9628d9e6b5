"""Exceptions on their way from one process to another.

An exception's class may refuse new attributes, be false, or raise from any of its methods.
"""

import contextlib
import logging
import signal
import traceback
from collections.abc import Callable

from ..._pickling import Attachment, dumps, loads

log = logging.getLogger("shmpipe")

# The exception's pickle if it has one, its last line, and its traceback.
PackedFailure = tuple[tuple[bytes, list[Attachment]] | None, str, str]
# Makes the exception to send in place of an object, from the error that pickling it raised.
Substitute = Callable[[BaseException, object], BaseException]


class WorkerDied(RuntimeError):
    """A worker ended in a job. `exitcode` is its exit status, or minus the number of the signal."""

    __module__ = "shmpipe"
    exitcode: int


class RemoteTraceback(Exception):
    """The cause of an exception from another process, which prints as its traceback there."""


def pack_failure(
    error: BaseException, by_value: bool = False, substitute: Substitute | None = None
) -> PackedFailure:
    pickled = None
    try:
        pickled = dumps(error, None, by_value)
    except BaseException as obstacle:
        if substitute is not None:
            with contextlib.suppress(Exception):
                pickled = dumps(substitute(obstacle, error))
    try:
        summary = "".join(traceback.format_exception_only(error)).rstrip()
        return pickled, summary, "".join(traceback.format_exception(error)).rstrip()
    except BaseException:
        summary = type(error).__qualname__
        return pickled, summary, "".join([*traceback.format_tb(error.__traceback__), summary])


def unpack_failure(packed: PackedFailure) -> BaseException:
    pickled, summary, text = packed
    error = None
    if pickled is not None:
        with contextlib.suppress(Exception, SystemExit):
            error = loads(*pickled)
    if not isinstance(error, BaseException):
        error = RuntimeError(f"an exception that cannot be pickled and loaded again was raised: {summary}")
    return with_cause(error, RemoteTraceback(f"\n{text}"))


def with_cause(error: BaseException, cause: BaseException | None) -> BaseException:
    vars(BaseException)["__cause__"].__set__(error, cause)
    return error


def copy_of(error: BaseException) -> BaseException:
    """For one of the pool's own exceptions that many are given, as each raise adds to its traceback."""
    return with_cause(type(error)(*error.args), error.__cause__)


def annotate(error: BaseException, note: str) -> BaseException:
    # A class that refuses notes would also refuse them when the exception is pickled and loaded again.
    with contextlib.suppress(Exception):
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
