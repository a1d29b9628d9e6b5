"""Numpy arrays in shared memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._native import Memory, locate

__all__ = ["is_shared"]

Reduction = tuple[Any, ...]


def is_shared(array: object) -> bool:
    """Whether `array` is a numpy array in shared memory, or a view of one."""
    return isinstance(array, np.ndarray) and _whereabouts(array) is not None


def _whereabouts(array: NDArray[Any]) -> tuple[Memory, int] | None:
    # By address, because the chain of bases ends at a capsule in a view made by torch or DLPack.
    return None if array.flags.owndata else locate(array.__array_interface__["data"][0])


def reduce_by_reference(array: NDArray[Any]) -> Reduction | None:
    """How to rebuild `array` over the same memory, if that is shared."""
    found = _whereabouts(array)
    if found is None:
        return None
    return _view, (type(array), *found, array.shape, array.strides, array.dtype, array.flags.writeable)


def _view(
    kind: type[NDArray[Any]],
    memory: Any,
    offset: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    dtype: np.dtype[Any],
    writeable: bool,
) -> NDArray[Any]:
    array = np.ndarray.__new__(kind, shape, dtype, memory, offset, strides)
    if not writeable:
        array.flags.writeable = False
    return array
