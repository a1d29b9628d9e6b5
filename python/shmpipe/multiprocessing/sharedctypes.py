"""The standard shared values and arrays, guarded by shmpipe's locks."""

from multiprocessing import sharedctypes as _standard
from multiprocessing.sharedctypes import RawArray, RawValue, copy
from typing import Any

from ._standard_names import names_of
from .context import _default_context

__all__ = ["Array", "RawArray", "RawValue", "Value", "copy", "synchronized"]


def Value(typecode_or_type: Any, *args: Any, lock: Any = True, ctx: Any = None) -> Any:
    """A ctypes object in shared memory, behind a lock unless `lock` is false."""
    return _standard.Value(typecode_or_type, *args, lock=lock, ctx=ctx or _default_context)


def Array(typecode_or_type: Any, size_or_initializer: Any, *, lock: Any = True, ctx: Any = None) -> Any:
    """A ctypes array in shared memory, behind a lock unless `lock` is false."""
    return _standard.Array(typecode_or_type, size_or_initializer, lock=lock, ctx=ctx or _default_context)


def synchronized(obj: Any, lock: Any = None, ctx: Any = None) -> Any:
    """`obj` behind `lock`, or behind a new `RLock`."""
    return _standard.synchronized(obj, lock, ctx or _default_context)


__getattr__ = names_of(_standard)
