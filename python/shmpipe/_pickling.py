"""Pickling for shmpipe's own channels, where descriptors and shared buffers go beside the pickle.

Each attachment takes the place of an out-of-band buffer of protocol 5, so `pickle.loads(data,
buffers=attachments)` is all that the receiver needs.
"""

from collections.abc import Callable
from io import BytesIO
from multiprocessing.reduction import ForkingPickler
from pickle import PickleBuffer
from typing import Any

import numpy as np
from numpy.ma import MaskedArray
from numpy.typing import NDArray

from ._arrays import Reduction, pickles_as_numpy_does, reduce_by_reference, share
from ._descriptor import Descriptor
from ._native import Buffer

Attachment = Descriptor | Buffer

# From this size on an ordinary array or buffer is copied into shared memory, not into the pickle.
LARGE_BYTES = 256 << 10


def dumps(obj: object, persistent_id: Callable[[Any], Any] | None = None) -> tuple[bytes, list[Attachment]]:
    file, attachments = BytesIO(), _Attachments()
    pickler = _Pickler(file, 5, True, attachments.keeps_in_band)
    pickler.attachments = attachments
    if persistent_id is not None:
        pickler.persistent_id = persistent_id  # type: ignore[method-assign]
    pickler.dump(obj)
    return file.getvalue(), attachments.found


def _attached(attachment: Attachment) -> Attachment:
    return attachment


class _Attachments:
    """The attachments of one pickle. Apart from the pickler, so that no cycle keeps what was sent alive."""

    __slots__ = ("_placeholder", "found")

    def __init__(self) -> None:
        self.found: list[Attachment] = []
        self._placeholder: PickleBuffer | None = None

    def reduce(self, attachment: Attachment) -> Reduction:
        self.found.append(attachment)
        self._placeholder = PickleBuffer(bytearray())
        return _attached, (self._placeholder,)

    def keeps_in_band(self, buffer: PickleBuffer) -> bool:
        if buffer is self._placeholder:
            return False
        raw = buffer.raw()
        if raw.nbytes < LARGE_BYTES:
            return True
        copy: Any = Buffer(raw.nbytes, False)
        np.copyto(np.frombuffer(copy, np.uint8), np.frombuffer(raw, np.uint8))
        self.found.append(copy)
        return False


class _Pickler(ForkingPickler):
    attachments: _Attachments

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, np.ndarray):
            return _reduce_array(obj)
        if isinstance(obj, (Buffer, Descriptor)):
            return self.attachments.reduce(obj)
        return NotImplemented


def _reduce_array(array: NDArray[Any]) -> Any:
    kind = type(array)
    if not (kind is np.ndarray or kind is MaskedArray or pickles_as_numpy_does(kind)):
        return NotImplemented
    if reduction := reduce_by_reference(array):
        return reduction
    if array.nbytes >= LARGE_BYTES and not array.dtype.hasobject:
        copy = share(array)
        return reduce_by_reference(copy if type(copy) is kind else copy.view(kind))
    # Protocol 5 would save a copy, but make the receiver's array read-only too.
    return array.__reduce_ex__(5 if array.flags.writeable else 4)
