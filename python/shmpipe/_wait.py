"""Waiting for any of several connections."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

from . import _native

if TYPE_CHECKING:
    from _typeshed import FileDescriptorLike

_Waitable = TypeVar("_Waitable", bound="FileDescriptorLike")


def deadline(timeout: float | None) -> float:
    """The reading of `time.monotonic` at which `timeout` runs out."""
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout cannot be NaN")
    return math.inf if timeout is None else time.monotonic() + timeout


def wait(object_list: Iterable[_Waitable], timeout: float | None = None) -> list[_Waitable]:
    """Waits until some of the objects are ready to read, and returns those. After `timeout` it returns none.

    Beside connections it takes descriptors, such as `Process.sentinel`, and anything with `fileno()`.
    """
    return _native.wait(object_list, timeout)
