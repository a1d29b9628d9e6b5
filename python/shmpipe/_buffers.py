"""Shared arrays as the plain buffers that a peer in Rust or C knows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ._native import Buffer, locate_array
from ._numpy import np

if TYPE_CHECKING:
    from numpy.typing import NDArray


def parts_of(arrays: Iterable[NDArray[Any]]) -> list[tuple[Buffer, int, int]]:
    """Each array's buffer, with the offset and length of its bytes."""
    if isinstance(arrays, np.ndarray):
        raise TypeError("expected a list of arrays, not one array")
    return [_part_of(array) for array in arrays]


def _part_of(array: NDArray[Any]) -> tuple[Buffer, int, int]:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"expected a shared numpy array, not {type(array).__name__}")
    if array.nbytes == 0:
        return Buffer(0, False), 0, 0
    # A copy would silently lose the peer's writes.
    memory, offset = locate_array(array) or (None, 0)
    if not isinstance(memory, Buffer):
        raise ValueError("only an array from shmpipe.empty, zeros or share, with no name, is a buffer")
    if not array.flags.forc:
        raise ValueError("an array whose elements have gaps or run backwards is not a buffer")
    return memory, offset, array.nbytes


def with_arrays(received: tuple[bytes, list[Any]]) -> tuple[bytes, list[NDArray[np.uint8]]]:
    """A message, with each of its buffers as an array of bytes."""
    message, buffers = received
    return message, [np.frombuffer(buffer, np.uint8) for buffer in buffers]
