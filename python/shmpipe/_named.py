"""Named arrays: `.npy` files that any process of this user maps by name."""

import operator
import os
import sys
from collections.abc import Iterable
from typing import Any, Literal, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _npy
from ._native import NamedMemory

__all__ = ["attach", "create", "list_arrays", "unlink"]

Directory: TypeAlias = str | os.PathLike[str] | None
Shape: TypeAlias = SupportsIndex | Iterable[SupportsIndex]


def create(
    name: str,
    shape: Shape,
    dtype: DTypeLike = float,
    *,
    order: Literal["C", "F"] = "C",
    directory: Directory = None,
    temporary: bool = False,
    replace: bool = False,
) -> NDArray[Any]:
    """Makes an array of zeros that other processes can `attach`, with its space reserved.

    It is the file `NAME.npy` in `directory`, or else in `$SHMPIPE_DIR`, or else in shared memory. The name
    stays until it is unlinked or, if it is `temporary`, until this process ends. A name in use raises
    `FileExistsError`, unless `replace` is set.
    """
    return as_array(NamedMemory.create(directory, name, form(shape, dtype, order), temporary, replace))


def attach(name: str, *, directory: Directory = None, readonly: bool = False) -> NDArray[Any]:
    """Maps a named array, or any file `NAME.npy` that numpy saved in `directory`."""
    return as_array(NamedMemory.attach(directory, name, readonly))


def unlink(name: str, *, directory: Directory = None) -> None:
    """Removes an array's name. Processes that have it attached keep it."""
    NamedMemory.unlink(directory, name)


def list_arrays(*, directory: Directory = None) -> list[str]:
    """The names of the arrays that can be attached, sorted."""
    return NamedMemory.names(directory)


def form(shape: Shape, dtype: DTypeLike, order: str) -> tuple[str, list[int], bool]:
    """What a header needs, from arguments such as `numpy.zeros` takes."""
    if order not in ("C", "F"):
        raise ValueError(f"order must be 'C' or 'F', not {order!r}")
    sizes = [operator.index(size) for size in (shape if isinstance(shape, Iterable) else [shape])]
    if not all(0 <= size <= sys.maxsize for size in sizes):
        raise ValueError(f"the shape {tuple(sizes)} has a negative or impossibly large dimension")
    # numpy turns a dtype's own shape into further dimensions, and gives "S" and "U" a length.
    sample = np.empty(0, dtype)
    return _npy.describe(sample.dtype), [*sizes, *sample.shape[1:]], order == "F"


def as_array(memory: NamedMemory) -> NDArray[Any]:
    descr, shape, fortran = memory.form
    buffer: Any = memory  # numpy's stubs know buffers only from Python 3.12 on
    return np.ndarray(shape, _npy.parse(descr), buffer, order="F" if fortran else "C")
