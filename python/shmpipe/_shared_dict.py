"""A dict that any number of processes use at once."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from . import _npy
from ._arrays import Shape
from ._named import Directory, as_array, form
from ._native import DictHandle, NamedMemory, locate_array
from ._numpy import if_imported, np

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

__all__ = ["SharedDict"]

Key: TypeAlias = str | int
_Address: TypeAlias = tuple[str, str, list[Key]]

_MISSING: Any = object()


class SharedDict(MutableMapping[Key, Any]):
    """A mapping in shared memory, which processes find by name and change without a lock.

    Keys are `str`, `int` or `bool`. An array is stored as a named array and read in place, a dict as a
    sub-dict, and anything else as a pickle. Every read gets a whole value, and the newest. This object is
    only the name: it pickles as that, and dropping it leaves the contents.
    """

    # A stored pickle can hold one, and must not depend on a private module's name.
    __module__ = "shmpipe"
    __slots__ = ("__weakref__", "_address", "_attached")
    _address: _Address
    _attached: DictHandle | None

    def __init__(self, *_args: object, **_kwargs: object) -> None:
        raise TypeError("use SharedDict.create(name) or SharedDict.attach(name)")

    @classmethod
    def create(
        cls, name: str, *, directory: Directory = None, temporary: bool = False, replace: bool = False
    ) -> Self:
        """Makes an empty dict. The options are those of `shmpipe.create`."""
        return cls._around(DictHandle.create(directory, name, temporary, replace))

    @classmethod
    def attach(cls, name: str, *, directory: Directory = None) -> Self:
        """Finds a dict, in the same short time whatever it holds."""
        return cls._around(DictHandle.attach(directory, name))

    @classmethod
    def _around(cls, handle: DictHandle) -> Self:
        self = cls.__new__(cls)
        self._address, self._attached = handle.address, handle
        return self

    def __getstate__(self) -> _Address:
        return self._address

    def __setstate__(self, address: _Address) -> None:
        # Attached on first use: an error while unpickling would cost a pool its worker.
        self._address, self._attached = address, None

    @property
    def _handle(self) -> DictHandle:
        if self._attached is None:
            directory, name, keys = self._address
            handle = DictHandle.attach(directory, name)
            for key in keys:
                handle = handle.subdict(key)
            self._attached = handle
        return self._attached

    @property
    def name(self) -> str:
        """The name of the outermost dict."""
        return self._address[1]

    @property
    def path(self) -> str:
        """The directory that holds the entries."""
        return self._handle.path

    def __repr__(self) -> str:
        directory, name, keys = self._address
        return f"<SharedDict {name!r}{''.join(f'[{key!r}]' for key in keys)} in {directory!r}>"

    def __getitem__(self, key: Key) -> Any:
        stored = self._handle.get(key)
        if stored is None:
            raise KeyError(key)
        return self._load(stored)

    def get(self, key: Key, default: Any = None) -> Any:
        stored = self._handle.get(key)
        return default if stored is None else self._load(stored)

    def __setitem__(self, key: Key, value: Any) -> None:
        if not self._is_in_place(key, value):
            self._handle.insert(key, _prepare(value))

    def __delitem__(self, key: Key) -> None:
        if not self._handle.remove(key):
            raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return self._handle.contains(key)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._handle.keys())

    def __len__(self) -> int:
        return self._handle.count()

    def items(self) -> ItemsView[Key, Any]:
        """A view that skips the keys that other processes remove during a loop."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """A view that skips the keys that other processes remove during a loop."""
        return _Values(self)

    def setdefault(self, key: Key, default: Any = None) -> Any:
        """The stored value, after storing `default` if there was none. Racing processes all get the same."""
        stored = self._handle.get(key)
        return self._load(self._handle.get_or_insert(key, _prepare(default)) if stored is None else stored)

    def pop(self, key: Key, default: Any = _MISSING) -> Any:
        """Removes a value and returns it, to one process only. A sub-dict comes back as a plain dict."""
        taken = self._handle.take(key)
        if taken is not None:
            return self._load(taken)
        if default is _MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[Key, Any]:
        """As `pop`, for the last key."""
        while keys := self._handle.keys():
            for key in reversed(keys):
                if (taken := self._handle.take(key)) is not None:
                    return key, self._load(taken)
        raise KeyError("popitem(): the SharedDict is empty")

    def add_array(
        self, key: Key, shape: Shape, dtype: DTypeLike = float, *, order: Literal["C", "F"] = "C"
    ) -> NDArray[Any]:
        """Makes an array of zeros in place, over any value that `key` has."""
        return as_array(self._handle.add_array(key, form(shape, dtype, order)))

    def add_subdict(self, key: Key) -> Self:
        """Makes an empty sub-dict, over any value that `key` has. `setdefault(key, {})` keeps one."""
        self._handle.insert(key, [])
        return self._around(self._handle.subdict(key))

    def to_dict(self) -> dict[Key, Any]:
        """Reads everything into plain dicts, in which a replaced dict is all old or all new."""
        return {key: self._load(stored) for key, stored in self._handle.snapshot()}

    def reload(self) -> None:
        """Checks that the dict is still there. Nothing is cached, so reads are current without this."""
        self._handle.check()

    def clear(self) -> None:
        """Removes every value, and keeps the dict."""
        self._handle.clear()

    def delete(self) -> None:
        """Removes the dict itself. Arrays that were read from it keep working."""
        self._handle.delete()

    def _load(self, stored: Any) -> Any:
        if type(stored) is bytes:
            return pickle.loads(stored)
        if isinstance(stored, NamedMemory):
            return as_array(stored)
        if isinstance(stored, DictHandle):
            return self._around(stored)
        return {key: self._load(value) for key, value in stored}

    def _is_in_place(self, key: Key, value: object) -> bool:
        """Whether `value` is what `key` holds, as in `d[key] += 1`. A copy would cut off other users."""
        if isinstance(value, SharedDict):
            return value.path == self._handle.subdict(key).path and key in self
        if not if_imported() or type(value) is not np.ndarray:
            return False
        memory, _ = locate_array(value) or (None, 0)
        if not isinstance(memory, NamedMemory) or memory.path != self._handle.subdict(key).path:
            return False
        stored, whole = self._handle.get(key), as_array(memory)
        return (
            isinstance(stored, NamedMemory)
            and stored.file_id == memory.file_id
            and value.dtype == whole.dtype
            and value.__array_interface__ == whole.__array_interface__
        )


def _prepare(value: object) -> object:
    """A pickle, an array's form with its bytes, or a list of entries."""
    if isinstance(value, SharedDict):
        value = value.to_dict()
    if isinstance(value, dict) and all(map(_is_key, value)):
        return [(key, _prepare(item)) for key, item in value.items()]
    # Other subclasses, such as masked arrays, are more than their elements.
    if if_imported() and isinstance(value, np.ndarray) and type(value) in (np.ndarray, np.memmap):
        with contextlib.suppress(TypeError):
            descr, fortran = _npy.describe(value.dtype), value.flags.fnc
            flat = np.ascontiguousarray(value.T if fortran else value).reshape(-1)
            return (descr, value.shape, fortran), flat.view(np.uint8) if flat.nbytes else b""
    return pickle.dumps(value, 5)


def _is_key(key: object) -> bool:
    return isinstance(key, str | int) or (if_imported() is not None and isinstance(key, np.integer))


def _present(mapping: SharedDict) -> Iterator[tuple[Key, Any]]:
    return ((key, value) for key in mapping if (value := mapping.get(key, _MISSING)) is not _MISSING)


class _Items(ItemsView[Key, Any]):
    _mapping: SharedDict

    def __iter__(self) -> Iterator[tuple[Key, Any]]:
        return _present(self._mapping)


class _Values(ValuesView[Any]):
    _mapping: SharedDict

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in _present(self._mapping))

    def __contains__(self, wanted: object) -> bool:
        return any(value is wanted or value == wanted for value in self)
