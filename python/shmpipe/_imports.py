"""Imports that are put off until they are needed, because they take long."""

import _thread
import importlib
import os
from types import ModuleType

# A child that is forked in the middle of another thread's import waits for that import for ever.
importing = _thread.RLock()


def load(name: str) -> ModuleType:
    with importing:
        return importlib.import_module(name)


os.register_at_fork(
    before=importing.acquire, after_in_parent=importing.release, after_in_child=importing.release
)
