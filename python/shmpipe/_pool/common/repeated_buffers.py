"""Keeps one copy of a large argument that many waiting jobs have.

Pickling copies a large array into a buffer, which the job then uses in place. When the same bytes come
again while that job waits, the new copy becomes a master, which later jobs get too. A worker copies a
master before its job sees it, since the job may write to its argument.
"""

from typing import Any
from weakref import WeakValueDictionary

from ..._native import Buffer, same_bytes
from ..._pickling import Attachment

Payload = tuple[bytes, list[Attachment]]

# No pickle starts with this byte. After it comes one byte for each attachment: whether it is a master.
_HAS_MASTERS = b"M"
_SAMPLES = 64


class RepeatedBuffers:
    """The jobs keep the buffers alive, so an entry lasts as long as one that has it is unfinished."""

    def __init__(self) -> None:
        self._used_in_place: WeakValueDictionary[tuple[int, bytes], Buffer] = WeakValueDictionary()
        self._masters: WeakValueDictionary[tuple[int, bytes], Buffer] = WeakValueDictionary()
        self._read_only: WeakValueDictionary[tuple[int, bytes], Buffer] = WeakValueDictionary()

    def merge(self, payload: Payload, reusable: bool) -> Payload:
        """The payload with masters in place of repeats. A `reusable` one may be loaded many times."""
        data, attachments = payload
        masters = [self._master(item, reusable) if _is_copy(item) else None for item in attachments]
        if not any(flags := bytes(master is not None for master in masters)):
            return payload
        merged = [
            item if master is None else master for item, master in zip(attachments, masters, strict=True)
        ]
        return _HAS_MASTERS + flags + data, merged

    def holding(self, contents: bytes) -> Buffer:
        """A buffer with these contents, for jobs that only read it."""
        key = _key(contents)
        if (buffer := self._read_only.get(key)) is None or not same_bytes(buffer, contents):
            buffer = self._read_only[key] = _copy(contents)
        return buffer

    def _master(self, copy: Any, needed: bool) -> Buffer | None:
        key = _key(copy)
        if (master := self._masters.get(key)) is not None and same_bytes(master, copy):
            return master
        if not needed and self._used_in_place.setdefault(key, copy) is copy:
            return None
        # Not read back: another thread's buffer may have the same key and other bytes.
        own: Buffer = copy
        self._masters[key] = own
        return own


def separate(payload: Payload) -> Payload:
    """Undoes `merge`, with a copy of each master."""
    data, attachments = payload
    if not data.startswith(_HAS_MASTERS):
        return payload
    flags, data = data[1 : 1 + len(attachments)], data[1 + len(attachments) :]
    return data, [_copy(item) if flag else item for item, flag in zip(attachments, flags, strict=True)]


def _key(contents: Any) -> tuple[int, bytes]:
    view = memoryview(contents)
    return len(view), bytes(view[:: len(view) // _SAMPLES | 1])


def _is_copy(attachment: Attachment) -> bool:
    return isinstance(attachment, Buffer) and attachment.is_copy


def _copy(master: Any) -> Any:
    copy: Any = Buffer(len(memoryview(master)), False)
    memoryview(copy)[:] = master
    return copy
