"""Numpy arrays in shared memory."""

import math
import operator
import sys
from collections.abc import Iterable
from typing import Any, Literal, SupportsIndex, TypeAlias

import numpy as np
from numpy.ma import MaskedArray
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native
from ._native import Buffer, Memory, NamedMemory

Reduction = tuple[Any, ...]
Shape: TypeAlias = SupportsIndex | Iterable[SupportsIndex]
Order = Literal["C", "F"]
Strategy = Literal["file_descriptor", "file_system"]


def empty(shape: Shape, dtype: DTypeLike = float, order: Order = "C") -> NDArray[Any]:
    """As `numpy.empty`, in shared memory."""
    return _allocate(shape, dtype, order, zeroed=False)


def zeros(shape: Shape, dtype: DTypeLike = float, order: Order = "C") -> NDArray[Any]:
    """As `numpy.zeros`, in shared memory."""
    return _allocate(shape, dtype, order, zeroed=True)


def share(array: ArrayLike) -> NDArray[Any]:
    """A copy of `array` in shared memory, or `array` itself if it is there already."""
    if isinstance(array, np.ndarray) and is_shared(array):
        return array
    if isinstance(array, MaskedArray):
        return _masked(share(array.data), share(np.ma.getmaskarray(array)), array.fill_value, array.hardmask)
    source = np.asarray(array)
    copy = empty(source.shape, source.dtype, "F" if np.isfortran(source) else "C")
    np.copyto(copy, source)
    return copy


def is_shared(array: object) -> bool:
    """Whether `array` is a numpy array in shared memory, or a view of one."""
    return isinstance(array, np.ndarray) and _whereabouts(array) is not None


def set_sharing_strategy(strategy: Strategy) -> None:
    """Chooses where this process's new shared arrays live: in memfds, or in files under /dev/shm."""
    if strategy not in ("file_descriptor", "file_system"):
        raise ValueError(f"the sharing strategy must be 'file_descriptor' or 'file_system', not {strategy!r}")
    _native.use_named_files(strategy == "file_system")


def get_sharing_strategy() -> Strategy:
    """What `set_sharing_strategy` last chose. The default is "file_descriptor"."""
    return "file_system" if _native.uses_named_files() else "file_descriptor"


def _allocate(shape: Shape, dtype: DTypeLike, order: Order, zeroed: bool) -> NDArray[Any]:
    lengths, element = layout(shape, dtype, order)
    memory: Any = Buffer(min(math.prod(lengths) * element.itemsize, sys.maxsize), zeroed)
    return np.ndarray(lengths, element, memory, order=order)


def layout(shape: Shape, dtype: DTypeLike, order: str) -> tuple[list[int], np.dtype[Any]]:
    """The dimensions and element type of an array to share, from arguments such as `numpy.zeros` takes."""
    if order not in ("C", "F"):
        raise ValueError(f"order must be 'C' or 'F', not {order!r}")
    try:
        lengths = [operator.index(shape)]  # type: ignore[arg-type]
    except TypeError:
        if not isinstance(shape, Iterable):
            raise
        lengths = [operator.index(length) for length in shape]
    if not all(0 <= length <= sys.maxsize for length in lengths):
        raise ValueError(f"the shape {tuple(lengths)} has a negative or impossibly large dimension")
    # numpy turns a dtype's own shape into further dimensions, and gives "S" and "U" a length.
    sample = np.empty(0, dtype)
    if sample.dtype.hasobject:
        raise TypeError(f"cannot share the dtype {sample.dtype}: it holds Python objects or other pointers")
    return [*lengths, *sample.shape[1:]], sample.dtype


def _whereabouts(array: NDArray[Any]) -> tuple[Memory, int] | None:
    # By address, because the chain of bases ends at a capsule in a view made by torch or DLPack.
    return None if array.flags.owndata else _native.locate(array.__array_interface__["data"][0])


def pickles_as_numpy_does(kind: type[NDArray[Any]]) -> bool:
    """Whether this kind of array has no state in its pickle but the elements."""
    return all(
        getattr(kind, name) is getattr(np.ndarray, name)
        for name in ("__reduce__", "__reduce_ex__", "__setstate__")
    )


def reduce_by_reference(array: NDArray[Any]) -> Reduction | None:
    """How to rebuild `array` over the same memory, if that is shared."""
    found = _whereabouts(array)
    # A named array that has lost its name can only be copied.
    if found is None or (isinstance(found[0], NamedMemory) and not found[0].has_name()):
        return None
    if type(array) is MaskedArray:
        return _masked, (array.data, array.mask, array.fill_value, array.hardmask)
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


def _masked(data: NDArray[Any], mask: Any, fill_value: Any, hard: bool) -> NDArray[Any]:
    return MaskedArray(data, mask, fill_value=fill_value, hard_mask=hard)
