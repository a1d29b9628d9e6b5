"""A payload is a pickled call. Objects that the workers already have are in it by number."""

import importlib
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from io import BytesIO
from types import FunctionType
from typing import Any

from ..._descriptor import Descriptor
from ..._native import LARGE_ARRAY_BYTES, Buffer, all_constant, light_items
from ..._pickling import dumps, loads
from .repeated_buffers import Payload as Payload
from .repeated_buffers import RepeatedBuffers, separate

Call = tuple[Callable[..., Any], tuple[Any, ...], Mapping[str, Any]]


def has_descriptors(payload: Payload) -> bool:
    return any(isinstance(item, Descriptor) for item in payload[1])


def lasting(payload: Payload) -> Payload:
    """The payload with descriptors that stay open, whatever becomes of the objects that they came from."""
    return payload[0], [item.lasting() if isinstance(item, Descriptor) else item for item in payload[1]]


class Packer:
    """With `by_value`, an ordinary array never arrives in shared memory."""

    def __init__(self, by_value: bool, *registered: object) -> None:
        self.by_value = by_value
        self._registered = registered
        self._numbers = {id(item): number for number, item in enumerate(registered)}
        self._repeats = RepeatedBuffers()

    def __reduce__(self) -> tuple[Any, ...]:
        return Packer, (self.by_value, *self._registered)

    def pack_call(self, call: Call) -> Payload:
        function, args, kwargs = call
        if bytes in map(type, args):
            args = tuple(map(self._in_buffer_if_large, args))
        if type(function) is FunctionType and not self._numbers:
            # By name, as pickle would send it. Without the function, most calls can be pickled natively.
            module, name = function.__module__, function.__qualname__
            if getattr(sys.modules.get(module), name, None) is function:
                return self.pack((module, name, args, kwargs))
        return self.pack((function, args, kwargs))

    def unpack_call(self, payload: Payload) -> Call:
        call = self.unpack(payload)
        if len(call) == 3:
            return call[0], call[1], call[2]
        module, name, args, kwargs = call
        if (function := getattr(sys.modules.get(module), name, None)) is None:
            function = getattr(importlib.import_module(module), name)
        return function, args, kwargs

    def pack(self, value: object, reusable: bool = False) -> Payload:
        """A `reusable` payload may be sent later, and loaded many times: no load sees another's writes."""
        payload = dumps(value, self._number if self._numbers else None, self.by_value)
        if not payload[1]:
            return payload
        return self._repeats.merge(lasting(payload) if reusable else payload, reusable)

    def light_items(self, items: Sequence[object]) -> list[Any]:
        """As the native `light_items`, which knows nothing of registered objects."""
        return light_items(items, self.by_value) if not self._numbers or all_constant(items) else []

    def unpack(self, payload: Payload) -> Any:
        data, attachments = separate(payload) if payload[1] else payload
        if not self._numbers:
            return loads(data, attachments)
        buffers: list[Any] = attachments
        unpickler = _Unpickler(BytesIO(data), buffers=buffers)
        unpickler.registered = self._registered
        return unpickler.load()

    def _in_buffer_if_large(self, value: object) -> object:
        if type(value) is not bytes or len(value) < LARGE_ARRAY_BYTES or id(value) in self._numbers:
            return value
        try:
            return _BytesInBuffer(self._repeats.holding(value))
        except (OSError, MemoryError):
            return value

    def _number(self, item: object) -> int | None:
        return self._numbers.get(id(item))


class _BytesInBuffer:
    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (self._buffer,)


class _Unpickler(pickle.Unpickler):
    registered: tuple[object, ...]

    def persistent_load(self, pid: int) -> object:
        return self.registered[pid]
