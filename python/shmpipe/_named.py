"""Named arrays: `.npy` files that any process of this user maps by name."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _npy
from ._arrays import Order, Shape, layout
from ._native import NamedMemory
from ._numpy import np

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

Directory: TypeAlias = str | os.PathLike[str] | None


def create(
    name: str,
    shape: Shape,
    dtype: DTypeLike = float,
    *,
    order: Order = "C",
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
    lengths, element = layout(shape, dtype, order)
    return _npy.describe(element), lengths, order == "F"


def as_array(memory: NamedMemory) -> NDArray[Any]:
    descr, shape, fortran = memory.form
    buffer: Any = memory  # numpy's stubs know buffers only from Python 3.12 on
    return np.ndarray(shape, _npy.parse(descr), buffer, order="F" if fortran else "C")
