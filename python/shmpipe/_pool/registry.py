"""Pickling calls, with the objects that workers already have by number."""

import pickle
from collections.abc import Callable, Mapping
from io import BytesIO
from types import FunctionType, NoneType
from typing import Any

from .._descriptor import Descriptor
from .._pickling import Attachment, dumps

Call = tuple[Callable[..., Any], tuple[Any, ...], Mapping[str, Any]]
Payload = tuple[bytes, list[Attachment]]

_SCALARS = frozenset({bool, bytes, float, int, str, NoneType})


def has_descriptors(payload: Payload) -> bool:
    return bool(payload[1]) and any(isinstance(item, Descriptor) for item in payload[1])


class Registry:
    def __init__(self, *objects: object) -> None:
        self._objects = objects
        self._numbers = {id(item): number for number, item in enumerate(objects)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Registry, self._objects

    def pack(self, call: Call) -> Payload:
        if self._objects:
            return dumps(call, self._number)
        function, args, kwargs = call
        # Such a call can have no attachment, and the plain pickler starts sooner.
        if type(function) is FunctionType and not kwargs and _SCALARS.issuperset(map(type, args)):
            return pickle.dumps(call, 5), []
        return dumps(call)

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
