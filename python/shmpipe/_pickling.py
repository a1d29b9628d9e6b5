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

from ._arrays import Reduction, reduce_by_reference
from ._descriptor import Descriptor

Attachment = Descriptor


def dumps(obj: object, persistent_id: Callable[[Any], Any] | None = None) -> tuple[bytes, list[Attachment]]:
    file, attachments = BytesIO(), _Attachments()
    pickler = _Pickler(file, 5, True, attachments.keeps_in_band)
    pickler.attachments = attachments
    if persistent_id is not None:
        pickler.persistent_id = persistent_id  # type: ignore[method-assign, assignment]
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
        return buffer is not self._placeholder


class _Pickler(ForkingPickler):
    attachments: _Attachments

    def reducer_override(self, obj: object) -> Any:
        kind = type(obj)
        if kind is np.ndarray:
            return reduce_by_reference(obj) or NotImplemented  # type: ignore[arg-type]
        if isinstance(obj, Descriptor):
            return self.attachments.reduce(obj)
        return NotImplemented
