"""The form of a batch of `map`'s calls, and where each worker's log of its batch lies."""

from collections.abc import Sequence
from typing import Any

from ..._native import BatchLog
from .claims import PLACES
from .payloads import Payload
from .shared_file import SharedFile

# The function; the items, in the forms that `BatchLog.run` takes; whether each is a tuple of arguments.
Batch = tuple[Payload, Sequence[Any], bool]

LOG_WORDS = 1 << 12
# Fewer than a log can count.
MOST_CALLS = 1 << 14


def log_of(shared: SharedFile, worker: int) -> BatchLog:
    return BatchLog(shared.words, worker * LOG_WORDS, LOG_WORDS)


def log_key(job_number: int) -> int:
    """What names a batch in a log. It is never zero, as the words of an unused log are."""
    return job_number // PLACES % 0xFFFF_FFFF + 1
