"""Between numpy's dtypes and the descriptions in a `.npy` header."""

from __future__ import annotations

import ast
import contextlib
from typing import Any

from ._numpy import np


def describe(dtype: np.dtype[Any]) -> str:
    """The header's literal for `dtype`. Raises `TypeError` unless numpy would read it back the same."""
    if dtype.hasobject:
        raise TypeError(f"cannot share the dtype {dtype}: it holds Python objects or other pointers")
    for describer in (_standard, _overlaid):
        with contextlib.suppress(TypeError, ValueError):
            descr = repr(describer(dtype))
            if parse(descr) == dtype:
                return descr
    raise TypeError(f"a .npy file cannot describe the dtype {dtype}; store a view of it as a built-in type")


def parse(descr: str) -> np.dtype[Any]:
    """The dtype that a header's literal stands for."""
    try:
        plain = descr.startswith("'")
        dtype: np.dtype[Any] = (
            np.dtype(descr[1:-1]) if plain else np.lib.format.descr_to_dtype(ast.literal_eval(descr))
        )
    except (TypeError, ValueError, SyntaxError, LookupError, OverflowError) as error:
        raise ValueError(f"numpy does not know the element type {descr[:80]!r}: {error}") from None
    if dtype.hasobject:
        raise ValueError(f"cannot share the dtype {dtype}: it holds Python objects")
    return dtype


def _standard(dtype: np.dtype[Any]) -> object:
    return dtype.str if dtype.names is None else np.dtype(_table(dtype)).descr


def _overlaid(dtype: np.dtype[Any]) -> object:
    """For fields that overlap or are out of order: `numpy.save` refuses them, but `load` reads this."""
    return (dtype.str, _table(dtype))


def _table(dtype: np.dtype[Any]) -> Any:
    """What `numpy.dtype` takes, in plain literals and without metadata."""
    if dtype.subdtype is not None:
        return (_table(dtype.base), dtype.shape)
    if dtype.names is None or dtype.fields is None:
        return dtype.str
    fields = [dtype.fields[name] for name in dtype.names]
    return {
        "names": [str(name) for name in dtype.names],
        "formats": [_table(field[0]) for field in fields],
        "offsets": [field[1] for field in fields],
        "titles": [field[2] if len(field) > 2 else None for field in fields],
        "itemsize": dtype.itemsize,
    }
