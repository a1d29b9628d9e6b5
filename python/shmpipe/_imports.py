"""Imports that are put off until they are needed, because they take long."""

import _thread
import importlib
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

# A child that is forked in the middle of another thread's import waits for that import for ever.
importing = _thread.RLock()


def load(name: str) -> ModuleType:
    with importing:
        return importlib.import_module(name)


class LazyModule:
    """Stands for the module that `load` gives, and calls that at the first use of each attribute."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self.__load = load

    def __getattr__(self, name: str) -> Any:
        # Tools such as `inspect` and `doctest` look for these in everything that a module holds.
        if name.startswith("__"):
            raise AttributeError(name)
        value = vars(self)[name] = getattr(self.__load(), name)
        return value


os.register_at_fork(
    before=importing.acquire, after_in_parent=importing.release, after_in_child=importing.release
)
