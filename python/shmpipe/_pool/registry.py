"""Pickling calls, with the objects that workers already have by number."""

import pickle
from collections.abc import Callable, Mapping
from io import BytesIO
from typing import Any

from .._descriptor import Descriptor
from .._pickling import Attachment, dumps

Call = tuple[Callable[..., Any], tuple[Any, ...], Mapping[str, Any]]
Payload = tuple[bytes, list[Attachment]]


def has_descriptors(payload: Payload) -> bool:
    return bool(payload[1]) and any(isinstance(item, Descriptor) for item in payload[1])


class Registry:
    def __init__(self, *objects: object) -> None:
        self._objects = objects
        self._numbers = {id(item): number for number, item in enumerate(objects)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Registry, self._objects

    def pack(self, call: Call) -> Payload:
        return dumps(call, self._number if self._objects else None)

    def unpack(self, payload: Payload) -> Call:
        data: bytes = payload[0]
        attachments: list[Any] = payload[1]
        if self._objects:
            unpickler = _Unpickler(BytesIO(data), buffers=attachments)
            unpickler.objects = self._objects
            call: Call = unpickler.load()
        else:
            call = pickle.loads(data, buffers=attachments)
        return call

    def _number(self, item: object) -> int | None:
        return self._numbers.get(id(item))


class _Unpickler(pickle.Unpickler):
    objects: tuple[object, ...]

    def persistent_load(self, pid: int) -> object:
        return self.objects[pid]
