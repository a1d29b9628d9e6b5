"""Teaches multiprocessing's pickler to pass descriptors and shared arrays by reference."""

import os
from multiprocessing.context import get_spawning_popen
from multiprocessing.reduction import DupFd, ForkingPickler
from typing import Any

import numpy as np
from numpy.ma import MaskedArray
from numpy.typing import NDArray

from . import _courier
from ._arrays import Reduction, reduce_by_reference
from ._descriptor import Descriptor
from ._native import Buffer


def _adopt(duplicate: Any) -> Descriptor:
    number = duplicate.detach()
    os.set_inheritable(number, False)
    return Descriptor(number)


def _reduce_descriptor(descriptor: Descriptor) -> Reduction:
    if get_spawning_popen() is not None:
        return _adopt, (DupFd(descriptor.fileno()),)
    return _courier.collect, _courier.deposit(Descriptor(os.dup(descriptor.fileno())))


def _reduce_buffer(buffer: Buffer) -> Reduction:
    return _courier.collect, _courier.deposit(buffer)


def _reduce_array(array: NDArray[Any]) -> Any:
    return reduce_by_reference(array) or array.__reduce__()


ForkingPickler.register(Descriptor, _reduce_descriptor)
ForkingPickler.register(Buffer, _reduce_buffer)
for _kind in (np.ndarray, np.recarray, np.matrix, MaskedArray):
    ForkingPickler.register(_kind, _reduce_array)
