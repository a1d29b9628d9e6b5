"""The standard process classes, with a step for torch at a child's start and one for locks at its end."""

from multiprocessing import context, process
from typing import Any

from .. import _torch
from . import _held_locks


class _Child(process.BaseProcess):
    def _bootstrap(self, *args: Any, **kwargs: Any) -> Any:
        # Not in `run`, which a subclass replaces.
        _torch.collate_into_shared_memory()
        try:
            return super()._bootstrap(*args, **kwargs)  # type: ignore[misc]
        finally:
            _held_locks.leave_locked()


class Process(_Child, context.Process):
    """A process of the default start method."""


class ForkProcess(_Child, context.ForkProcess):
    """A process that is forked from this one."""


class SpawnProcess(_Child, context.SpawnProcess):
    """A process that starts a new interpreter."""


class ForkServerProcess(_Child, context.ForkServerProcess):
    """A process that is forked from the fork server."""
