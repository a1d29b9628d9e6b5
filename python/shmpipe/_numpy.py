"""numpy, which is imported only when an array needs it."""

import atexit
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import _imports, _native

__all__ = ["if_imported", "load", "np", "when_loaded"]

_numpy: Any = None
_callbacks: list[Callable[[Any], None]] = []


def load() -> Any:
    """The module."""
    global _numpy
    if _numpy is None:
        with _imports.importing:
            numpy = _imports.load("numpy")
            _imports.load("numpy.ma")
            for callback in _callbacks:
                callback(numpy)
            _native.use_numpy(_core()._ARRAY_API)
            _numpy = numpy
    return _numpy


def if_imported() -> Any:
    """The module if the program has imported it, and so can have an array. Otherwise `None`."""
    return load() if _numpy is None and "numpy" in sys.modules and _core() else _numpy


def _core() -> Any:
    """The extension module of numpy 2 or 1. A mock of numpy has none."""
    return sys.modules.get("numpy._core._multiarray_umath") or sys.modules.get("numpy.core._multiarray_umath")


def when_loaded(callback: Callable[[Any], None]) -> None:
    """Has `callback` called with the module, before the first shared array is made."""
    _callbacks.append(callback)
    if _numpy is not None:
        callback(_numpy)


if TYPE_CHECKING:
    import numpy as np
else:
    np = _imports.LazyModule(load)

_native.set_hook("load_numpy", load)
_native.set_hook("numpy_if_imported", if_imported)
# A finalizer can import nothing, and each child would otherwise do it anew.
atexit.register(if_imported)
os.register_at_fork(before=if_imported)
