"""Lets a module stand in for a standard one, whose names differ between versions of Python."""

from collections.abc import Callable
from types import ModuleType
from typing import Any


def names_of(standard: ModuleType) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds in `standard` whatever the module does not define."""

    def find(name: str) -> Any:
        return getattr(standard, name)

    return find
