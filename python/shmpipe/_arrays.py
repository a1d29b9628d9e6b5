"""Numpy arrays in shared memory."""

from __future__ import annotations

import math
import operator
import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex, TypeAlias

from . import _native
from ._native import Buffer, NamedMemory
from ._numpy import if_imported, np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike, NDArray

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
    if isinstance(array, np.ma.MaskedArray):
        return _masked(share(array.data), share(np.ma.getmaskarray(array)), array.fill_value, array.hardmask)
    return shared_copy(np.asarray(array), for_message=False)


def shared_copy(source: NDArray[Any], for_message: bool = True) -> NDArray[Any]:
    """The elements of `source`, in new shared memory."""
    copy = _allocate(source.shape, source.dtype, "F" if np.isfortran(source) else "C", False, for_message)
    np.copyto(copy, source)
    return copy


def is_shared(array: object) -> bool:
    """Whether `array` is a numpy array in shared memory, or a view of one."""
    return if_imported() is not None and _native.locate_array(array) is not None


def set_sharing_strategy(strategy: Strategy) -> None:
    """Chooses where this process's new shared arrays live: in memfds, or in files under /dev/shm."""
    if strategy not in ("file_descriptor", "file_system"):
        raise ValueError(f"the sharing strategy must be 'file_descriptor' or 'file_system', not {strategy!r}")
    _native.use_named_files(strategy == "file_system")


def get_sharing_strategy() -> Strategy:
    """What `set_sharing_strategy` last chose. The default is "file_descriptor"."""
    return "file_system" if _native.uses_named_files() else "file_descriptor"


def _allocate(
    shape: Shape, dtype: DTypeLike, order: Order, zeroed: bool, is_copy: bool = False
) -> NDArray[Any]:
    lengths, element = layout(shape, dtype, order)
    memory: Any = Buffer(min(math.prod(lengths) * element.itemsize, sys.maxsize), zeroed, is_copy)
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


def pickles_as_numpy_does(kind: type[NDArray[Any]]) -> bool:
    """Whether this kind of array has no state in its pickle but the elements."""
    return all(
        getattr(kind, name) is getattr(np.ndarray, name)
        for name in ("__reduce__", "__reduce_ex__", "__setstate__")
    )


def reduce_by_reference(array: NDArray[Any]) -> Reduction | None:
    """How to rebuild `array` over the same memory, if that is shared."""
    if (found := _native.locate_array(array)) is None:
        return None
    if isinstance(memory := found[0], NamedMemory) and not memory.has_name():
        warnings.warn(
            f"the named array {memory.path!r} was removed or replaced, so it is sent as a copy:"
            " neither process will see the other's writes",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    if type(array) is np.ma.MaskedArray:
        return reduce_masked(array, array.data, array.mask)
    dtype = _native.type_letter(array.dtype) or array.dtype
    return _view, (type(array), *found, array.shape, array.strides, dtype, array.flags.writeable)


def reduce_masked(array: Any, data: Any, mask: Any) -> Reduction:
    """A masked array as its elements and its mask, each of which then travels as any array does."""
    return _masked, (data, mask, array.fill_value, array.hardmask)


# Pickles name this function and the next, so their names and arguments stay.
def _view(
    kind: type[NDArray[Any]],
    memory: Any,
    offset: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    dtype: DTypeLike,
    writeable: bool,
) -> NDArray[Any]:
    array = np.ndarray.__new__(kind, shape, dtype, memory, offset, strides)
    if not writeable:
        array.flags.writeable = False
    return array


def _masked(data: NDArray[Any], mask: Any, fill_value: Any, hard: bool) -> NDArray[Any]:
    return np.ma.MaskedArray(data, mask, fill_value=fill_value, hard_mask=hard)
