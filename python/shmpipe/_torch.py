"""CPU tensors in shared memory. Nothing here runs, or imports torch, before the program has imported it.

As with `torch.multiprocessing`, sending a tensor moves its storage into shared memory, and the receiver's
tensor is another view of that storage. The storage lies in a `Buffer`, so it needs no file of its own.
"""

import functools
import os
import sys
import threading
from multiprocessing.reduction import ForkingPickler
from typing import Any

from ._descriptor import Descriptor
from ._native import Buffer, Memory, locate

# Two threads that moved one storage at once would send two copies of it.
_moving = threading.RLock()
_is_collating = False


@functools.cache
def _torch() -> Any:
    """torch, taught that a storage in a `Buffer` is shared already and must not be moved again."""
    torch = __import__("torch.multiprocessing.reductions")
    storage_class = torch.UntypedStorage
    is_shared, share_memory = storage_class.is_shared, storage_class.share_memory_
    storage_class.is_shared = lambda storage: is_shared(storage) or _locate(storage) is not None

    @functools.wraps(share_memory)
    def share_memory_(storage: Any, *args: Any, **kwargs: Any) -> Any:
        return storage if _locate(storage) else share_memory(storage, *args, **kwargs)

    def reduce_storage(storage: Any) -> Any:
        if _locate(storage):
            return _reduce_storage(torch, storage)
        return torch.multiprocessing.reductions.reduce_storage(storage)

    storage_class.share_memory_ = share_memory_
    ForkingPickler.register(storage_class, reduce_storage)
    return torch


def replaces(reducer: object) -> bool:
    """Whether `reducer` is registered for one of torch's classes, and not by the program."""
    return getattr(reducer, "__module__", None) in ("torch.multiprocessing.reductions", __name__)


def reduce(obj: Any) -> Any:
    """How to send one of torch's objects, or `None` to leave it to torch's own reducer."""
    torch, kind = _torch(), type(obj)
    if kind is torch.Tensor or kind is torch.nn.Parameter:
        return _reduce_tensor(torch, obj)
    if kind is torch.UntypedStorage and obj.device.type == "cpu":
        return _reduce_storage(torch, obj)
    return None


def collate_into_shared_memory() -> None:
    """Has this process stack its batches in buffers, should it be the worker of a `DataLoader`."""
    global _is_collating
    collate: Any = sys.modules.get("torch.utils.data._utils.collate")
    if not hasattr(collate, "default_collate_fn_map"):
        return
    _is_collating = True
    _torch().UntypedStorage._new_shared = staticmethod(_new_shared)
    # That is enough, but torch's way to the storage costs twice as much as stacking small tensors does.
    if collate.default_collate_fn_map.get(_torch().Tensor) is collate.collate_tensor_fn:
        collate.default_collate_fn_map[_torch().Tensor] = _stack


def _new_shared(size: int, *, device: Any = "cpu") -> Any:
    torch = _torch()
    if _is_collating and size and torch.device(device).type == "cpu":
        return _storage_over(torch, Buffer(size, False), 0, size)
    return super(torch.UntypedStorage, torch.UntypedStorage)._new_shared(size, device=device)


def _stack(batch: Any, **options: Any) -> Any:
    torch, first = _torch(), batch[0]
    is_usual = type(first) is torch.Tensor and _is_dense_on_cpu(torch, first) and first.numel()
    if not (_is_collating and is_usual) or torch.utils.data.get_worker_info() is None:
        return torch.utils.data._utils.collate.collate_tensor_fn(batch, **options)
    flat = torch.frombuffer(Buffer(len(batch) * first.nbytes, False), dtype=first.dtype)
    return torch.stack(batch, out=flat.resize_(len(batch), *first.shape))


def _is_dense_on_cpu(torch: Any, tensor: Any) -> Any:
    return tensor.is_cpu and tensor.layout is torch.strided and not (tensor.is_nested or tensor.is_quantized)


def _reduce_tensor(torch: Any, tensor: Any) -> Any:
    if not _is_dense_on_cpu(torch, tensor):
        return None
    if requires_grad := tensor.requires_grad:
        if not tensor.is_leaf:
            return None  # torch refuses it, and says why
        torch.utils.hooks.warn_if_has_hooks(tensor)
    view = tensor.storage_offset(), tuple(tensor.shape), tensor.stride()
    flags = tensor.is_conj(), tensor.is_neg(), requires_grad, type(tensor) is not torch.Tensor
    return _tensor, (tensor.untyped_storage(), tensor.dtype, view, flags)


def _tensor(storage: Any, dtype: Any, view: tuple[Any, ...], flags: tuple[bool, ...]) -> Any:
    torch = _torch()
    is_conjugate, is_negative, requires_grad, is_parameter = flags
    tensor = torch.empty(0, dtype=dtype, device=storage.device).set_(storage, *view)
    if is_conjugate:
        torch._C._set_conj(tensor, True)
    if is_negative:
        torch._C._set_neg(tensor, True)
    if is_parameter:
        return torch.nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_() if requires_grad else tensor


def _reduce_storage(torch: Any, storage: Any) -> Any:
    if not (size := storage.nbytes()):
        return torch.UntypedStorage, ()
    if (found := _locate(storage)) is None:
        with _moving:
            found = _locate(storage) or _move(torch, storage)
        if found is None:
            return _reduce_in_torch_memory(torch, storage)
    _remember(torch, storage)
    return _storage, (*found, size)


def _move(torch: Any, storage: Any) -> tuple[Memory, int] | None:
    # Other processes may already use what torch has shared.
    if torch._C.StorageBase.is_shared(storage):
        return None
    # torch marks a storage so when something else points into it, such as the result of `numpy()`.
    size, has_outside_views = storage.nbytes(), not storage.resizable()
    buffer = Buffer(size, False)
    other = _storage_over(torch, buffer, 0, size)
    # Not `copy_`, whose pool of threads can hang in a forked child.
    _ctypes().memmove(other.data_ptr(), storage.data_ptr(), size)
    if not _swap_memory(storage, other):
        return None
    if has_outside_views:
        storage._before_sharing = other
    return buffer, 0


def _swap_memory(first: Any, second: Any) -> bool:
    if hasattr(first, "_swap_data_ptr_"):
        first._swap_data_ptr_(second)
        return True
    # Older releases have no such call. In them a `c10::StorageImpl` is a vtable, its counts, the address
    # with its deleter and the deleter's argument, the device, and the size.
    fields = [(_ctypes().c_uint64 * 7).from_address(storage._cdata) for storage in (first, second)]
    if [(words[2], words[6]) for words in fields] != [(it.data_ptr(), it.nbytes()) for it in (first, second)]:
        return False
    # One statement with no call in it, so that neither a thread nor a signal comes between.
    fields[0][2:5], fields[1][2:5] = fields[1][2:5], fields[0][2:5]
    return True


def _ctypes() -> Any:
    return sys.modules["ctypes"]  # torch has imported it


def _storage(memory: Memory, offset: int, size: int) -> Any:
    torch = _torch()
    storage = _storage_over(torch, memory, offset, size)
    address = storage.data_ptr()
    known = torch.multiprocessing.reductions.storage_from_cache(None, (address, size))
    if known is not None and known.data_ptr() == address:
        return known
    _remember(torch, storage)
    return storage


def _remember(torch: Any, storage: Any) -> None:
    """Notes `storage` in torch's own table, so that it is the one that a later message refers to."""
    reductions = torch.multiprocessing.reductions
    reductions.shared_cache[storage.data_ptr(), storage.nbytes()] = reductions.StorageWeakRef(storage)


def _reduce_in_torch_memory(torch: Any, storage: Any) -> Any:
    """As torch's reducer, but the descriptor goes with the message, so that the sender may exit first."""
    reductions = torch.multiprocessing.reductions
    if torch.multiprocessing.get_sharing_strategy() == "file_system" or storage.filename is not None:
        return reductions.reduce_storage(storage)
    number, size = storage._share_fd_cpu_()
    reductions.shared_cache[reductions.fd_id(number)] = reductions.StorageWeakRef(storage)
    return _storage_in_torch_memory, (Descriptor(os.dup(number)), size)


class _Received:
    """A descriptor in the form that torch takes it."""

    def __init__(self, descriptor: Descriptor) -> None:
        self._descriptor = descriptor

    def detach(self) -> int:
        return os.dup(self._descriptor.fileno())


def _storage_in_torch_memory(descriptor: Descriptor, size: int) -> Any:
    torch = _torch()
    rebuild = torch.multiprocessing.reductions.rebuild_storage_fd
    return rebuild(torch.UntypedStorage, _Received(descriptor), size)


def _storage_over(torch: Any, memory: Memory, offset: int, size: int) -> Any:
    return torch.frombuffer(memory, dtype=torch.uint8, count=size, offset=offset).untyped_storage()


def _locate(storage: Any) -> tuple[Memory, int] | None:
    return locate(storage.data_ptr()) if storage.device.type == "cpu" and storage.nbytes() else None


def _start_afresh() -> None:
    # The child may be a worker of torch's own context, whose queue is better served by torch's memory.
    global _moving, _is_collating
    _moving, _is_collating = threading.RLock(), False


os.register_at_fork(after_in_child=_start_afresh)
