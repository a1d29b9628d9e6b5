"""Teaches multiprocessing's pickler to pass descriptors and shared arrays by reference."""

from __future__ import annotations

import copyreg
import operator
import os
from collections.abc import Callable
from multiprocessing.context import get_spawning_popen
from multiprocessing.reduction import DupFd, ForkingPickler
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from . import _handoff, _native, _numpy
from ._arrays import Reduction, reduce_by_reference
from ._descriptor import Descriptor

_Reducers = dict[type, Callable[[Any], Any]]
_MULTIPROCESSING_REDUCERS: _Reducers = ForkingPickler._extra_reducers  # type: ignore[attr-defined]
_COPYREG_REDUCERS: _Reducers = copyreg.dispatch_table
# The fork server takes 252 descriptors for a process. The process collects any past this number itself.
_MOST_INHERITED = 128
# For each process that is being started, the descriptors in its pickle.
_inherited: WeakKeyDictionary[object, WeakValueDictionary[int, Descriptor]] = WeakKeyDictionary()


def registered_reducer(kind: type) -> Callable[[Any], Any] | None:
    """The reducer that `multiprocessing` would use for `kind` if this package were not there."""
    reducer = _MULTIPROCESSING_REDUCERS.get(kind)
    return _COPYREG_REDUCERS.get(kind) if reducer is None or reducer is _reduce_array else reducer


# Pickles name it, so its name and arguments stay.
def _adopt(duplicate: Any) -> Descriptor:
    descriptor = Descriptor(duplicate.detach())
    os.set_inheritable(descriptor.fileno(), False)
    return descriptor


def _reduce_descriptor(descriptor: Descriptor) -> Reduction:
    if (popen := get_spawning_popen()) is not None and len(_inherited.get(popen, ())) < _MOST_INHERITED:
        # A new process refuses to inherit one number twice, and the two ends of a pipe have some in common.
        first = _inherited.setdefault(popen, WeakValueDictionary()).setdefault(
            descriptor.fileno(), descriptor
        )
        if first is not descriptor:
            return operator.getitem, ((first,), 0)
        return _adopt, (DupFd(descriptor.fileno()),)
    return _handoff.collect, _handoff.deposit(descriptor)


def _reduce_buffer(buffer: _native.Buffer) -> Reduction:
    return _handoff.collect, _handoff.deposit(buffer)


def _reduce_array(array: Any) -> Any:
    if reducer := _COPYREG_REDUCERS.get(type(array)):
        return reducer(array)
    return reduce_by_reference(array) or array.__reduce__()


def _register_arrays(numpy: Any) -> None:
    for kind in (numpy.ndarray, numpy.recarray, numpy.matrix, numpy.ma.MaskedArray):
        _MULTIPROCESSING_REDUCERS.setdefault(kind, _reduce_array)


ForkingPickler.register(Descriptor, _reduce_descriptor)
ForkingPickler.register(_native.Buffer, _reduce_buffer)
_native.set_hook("own_array_reducer", _reduce_array)
_numpy.when_loaded(_register_arrays)
