"""Pickling for shmpipe's own channels, where descriptors and shared buffers go beside the pickle.

Each attachment takes the place of an out-of-band buffer of protocol 5, so `pickle.loads(data,
buffers=attachments)` is all that the receiver needs. `dumps` and `loads` are native, and come here for any
object that holds more than built-in values, arrays and numpy scalars.
"""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable
from pickle import PickleBuffer, Pickler
from types import FunctionType
from typing import Any

from . import _native, _torch
from ._arrays import Reduction, pickles_as_numpy_does, reduce_by_reference, reduce_masked, shared_copy
from ._descriptor import Descriptor
from ._native import LARGE_ARRAY_BYTES, Buffer, dumps, loads
from ._numpy import if_imported, np
from ._stdlib import registered_reducer

__all__ = ["Attachment", "dumps", "loads"]

Attachment = Descriptor | Buffer


def _dump(
    obj: object, persistent_id: Callable[[Any], Any] | None, by_value: bool, in_band: bool
) -> tuple[list[Any], list[Attachment]]:
    message = _Message(by_value, in_band)
    pickler: Any = _Pickler(message, 5, buffer_callback=message.keeps_in_band)
    pickler.reducer_override = message.reduce
    if persistent_id is not None:
        pickler.persistent_id = persistent_id
    pickler.dump(obj)
    return message.parts, message.attachments


class _Pickler(Pickler):
    """Unlike its base, it takes attributes."""


# Pickles name it, so its name and arguments stay.
def _attached(attachment: Attachment) -> Attachment:
    return attachment


class _Message:
    """What one pickler makes. Apart from it, so that no cycle keeps what was sent alive."""

    __slots__ = ("_by_value", "_in_band", "_placeholder", "attachments", "parts", "write")

    def __init__(self, by_value: bool, in_band: bool) -> None:
        # Large items are parts of their own, which are joined without the GIL.
        self.parts: list[Any] = []
        self.write = self.parts.append
        self.attachments: list[Attachment] = []
        self._by_value, self._in_band = by_value, in_band
        self._placeholder: PickleBuffer | None = None

    def keeps_in_band(self, buffer: PickleBuffer) -> bool:
        return buffer is not self._placeholder

    def reduce(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is type or kind is FunctionType:
            return NotImplemented
        if kind is Buffer or kind is Descriptor:
            self.attachments.append(obj)
            self._placeholder = PickleBuffer(bytearray())
            return _attached, (self._placeholder,)
        if (reducer := registered_reducer(kind)) is not None:
            return (_torch.replaces(reducer) and _torch.reduce(obj)) or reducer(obj)
        if (numpy := if_imported()) is not None:
            if issubclass(kind, numpy.ndarray):
                return _reduce_array(obj, self._by_value, self._in_band)
            if issubclass(kind, numpy.generic):
                return _reduce_scalar(obj)
        return NotImplemented


def _reduce_scalar(scalar: Any) -> Any:
    dtype = scalar.dtype
    # A NaN could lose its payload on the way through a Python float.
    if type(scalar) is dtype.type and _native.type_letter(dtype) and scalar == scalar:
        return dtype.type, (scalar.item(),)
    return NotImplemented


def _reduce_array(array: Any, by_value: bool, in_band: bool) -> Any:
    kind = type(array)
    if not (kind is np.ndarray or kind is np.ma.MaskedArray or pickles_as_numpy_does(kind)):
        return NotImplemented
    if reduction := reduce_by_reference(array):
        return reduction
    if array.nbytes >= LARGE_ARRAY_BYTES and not (in_band or array.dtype.hasobject):
        # Where shared memory has run out, the elements go into the message.
        with contextlib.suppress(OSError, MemoryError):
            return _reduce_large(array, by_value)
    elif kind is np.ndarray and array.flags.c_contiguous and (letter := _native.type_letter(array.dtype)):
        return kind, (array.shape, letter, bytearray(array.data))
    # Protocol 5 would save a copy, but make the receiver's array read-only too.
    return array.__reduce_ex__(5 if array.flags.writeable else 4)


def _reduce_large(array: Any, by_value: bool) -> Reduction | None:
    kind = type(array)
    if kind is np.ma.MaskedArray:
        mask = np.ma.getmaskarray(array)
        parts = (array.data, mask) if by_value else (shared_copy(array.data), shared_copy(mask))
        return reduce_masked(array, *parts)
    copy = shared_copy(np.asarray(array))
    if by_value:
        return _private_copy, (copy, kind)
    return reduce_by_reference(copy if kind is np.ndarray else copy.view(kind))


# Pickles name it, so its name and arguments stay.
def _private_copy(shared: Any, kind: Any) -> Any:
    array = np.ndarray.__new__(kind, shared.shape, shared.dtype, order="F" if np.isfortran(shared) else "C")
    np.copyto(np.asarray(array), shared)
    return array


class _Inlined:
    """It loads as the pickle `data` does, with the attachments at the indices `copies` carried as bytes."""

    def __init__(self, data: bytes, attachments: list[Any], copies: list[int]) -> None:
        for index in copies:
            attachments[index] = PickleBuffer(attachments[index])
        self._reduction = functools.partial(pickle.loads, buffers=attachments), (data,)

    def __reduce__(self) -> Reduction:
        return self._reduction


_native.set_hook("dump", _dump)
_native.set_hook("inlined", _Inlined)
