"""Teaches multiprocessing's pickler to pass descriptors and shared arrays by reference."""

import os
from multiprocessing.context import get_spawning_popen
from multiprocessing.reduction import DupFd, ForkingPickler
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from . import _courier
from ._arrays import Reduction, reduce_by_reference
from ._descriptor import Descriptor


class _Inherited:
    """A descriptor that a new process starts with."""

    def __init__(self, number: int) -> None:
        self._duplicate = DupFd(number)

    def __reduce__(self) -> Reduction:
        return _adopt, (self._duplicate,)


def _adopt(duplicate: Any) -> Descriptor:
    number = duplicate.detach()
    os.set_inheritable(number, False)
    return Descriptor(number)


def _same(descriptor: Descriptor) -> Descriptor:
    return descriptor


# For each process that is being started: it can inherit a number only once.
_inherited: WeakKeyDictionary[object, dict[int, _Inherited]] = WeakKeyDictionary()


def _reduce_descriptor(descriptor: Descriptor) -> Reduction:
    popen, number = get_spawning_popen(), descriptor.fileno()
    if popen is None:
        return _courier.collect, _courier.deposit(Descriptor(os.dup(number)))
    known = _inherited.setdefault(popen, {})
    if number not in known:
        known[number] = _Inherited(number)
    return _same, (known[number],)


def _reduce_array(array: NDArray[Any]) -> Any:
    return reduce_by_reference(array) or array.__reduce__()


ForkingPickler.register(Descriptor, _reduce_descriptor)
for _kind in (np.ndarray, np.recarray, np.matrix):
    ForkingPickler.register(_kind, _reduce_array)
