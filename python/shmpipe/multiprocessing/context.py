"""Contexts whose pipes, queues, locks and pools are shmpipe's.

The default start method is the standard library's, so that a program and its libraries agree on it.
"""

# Like the standard context, a context here has a method for each class, of the same name.
# mypy: disable-error-code="override"

import multiprocessing
from collections.abc import Callable, Iterable
from multiprocessing import context as _standard
from multiprocessing import queues as _standard_queues
from typing import Any

from . import _processes, connection, pool, queues, synchronize
from ._limits import has_descriptors_to_spare
from ._processes import ForkProcess as ForkProcess
from ._processes import ForkServerProcess as ForkServerProcess
from ._processes import Process as Process
from ._processes import SpawnProcess as SpawnProcess
from ._standard_names import names_of

# What a library that takes the name of a start method can be given.
_NAME = "shmpipe"


class BaseContext(_standard.BaseContext):
    """The standard context, with shmpipe's classes. `Manager`, `Value` and `Array` are inherited."""

    def Pipe(self, duplex: bool = True) -> tuple[connection.Connection, connection.Connection]:
        """Two connected ends. Without `duplex`, the first only receives and the second only sends."""
        return connection.Pipe(duplex)

    def Lock(self) -> synchronize.Lock:
        """A lock that passes on if its holder is killed."""
        return synchronize.Lock(ctx=self.get_context())

    def RLock(self) -> synchronize.RLock:
        """A lock that the thread which holds it can take again."""
        return synchronize.RLock(ctx=self.get_context())

    def Condition(self, lock: Any = None) -> synchronize.Condition:
        """A condition variable over `lock`, or over a new `RLock`."""
        return synchronize.Condition(lock, ctx=self.get_context())

    def Semaphore(self, value: int = 1) -> synchronize.Semaphore:
        """A count of permits."""
        return synchronize.Semaphore(value, ctx=self.get_context())

    def BoundedSemaphore(self, value: int = 1) -> synchronize.BoundedSemaphore:
        """A semaphore that refuses to hold more permits than it started with."""
        return synchronize.BoundedSemaphore(value, ctx=self.get_context())

    def Event(self) -> synchronize.Event:
        """A flag that processes can wait for."""
        return synchronize.Event(ctx=self.get_context())

    def Barrier(
        self, parties: int, action: Callable[[], object] | None = None, timeout: float | None = None
    ) -> synchronize.Barrier:
        """A point at which `parties` processes or threads wait for each other."""
        return synchronize.Barrier(parties, action, timeout, ctx=self.get_context())

    def Queue(self, maxsize: int = 0) -> "_standard_queues.Queue[Any]":
        """A queue for any number of producers and consumers."""
        if not has_descriptors_to_spare():
            return super().Queue(maxsize)
        return queues.Queue(maxsize, ctx=self.get_context())

    def JoinableQueue(self, maxsize: int = 0) -> "_standard_queues.JoinableQueue[Any]":
        """A queue that also counts which of its items have been dealt with."""
        if not has_descriptors_to_spare():
            return super().JoinableQueue(maxsize)
        return queues.JoinableQueue(maxsize, ctx=self.get_context())

    def SimpleQueue(self) -> "_standard_queues.SimpleQueue[Any]":
        """A pipe that several processes can read and write."""
        if not has_descriptors_to_spare():
            return super().SimpleQueue()
        return queues.SimpleQueue(ctx=self.get_context())

    def Pool(
        self,
        processes: int | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        maxtasksperchild: int | None = None,
    ) -> pool.Pool:
        """A pool of worker processes, in which a worker that is killed fails its job."""
        return pool.Pool(processes, initializer, initargs, maxtasksperchild, context=self.get_context())

    def get_context(self, method: str | None = None) -> "BaseContext":
        """The context of a start method, or this one."""
        if method is None:
            return self
        if method not in _contexts:
            raise ValueError(f"cannot find context for {method!r}")
        return _contexts[method]


class ForkContext(BaseContext):
    _name = "fork"
    Process = _processes.ForkProcess


class SpawnContext(BaseContext):
    _name = "spawn"
    Process = _processes.SpawnProcess


class ForkServerContext(BaseContext):
    _name = "forkserver"
    Process = _processes.ForkServerProcess


class _NamedContext(BaseContext):
    """What the name "shmpipe" gives: shmpipe's classes, and processes of the default start method."""

    @property
    def _name(self) -> str:
        # A real method, since a spawned child is told this before it has imported shmpipe.
        default: object = multiprocessing.get_context()
        method = None if default is self else multiprocessing.get_start_method()
        return method if method in _contexts else multiprocessing.get_all_start_methods()[0]

    @property
    def Process(self) -> Any:
        return _contexts[self._name].Process  # type: ignore[attr-defined]


class DefaultContext(BaseContext):
    """The context behind the package's functions."""

    Process = _processes.Process

    def get_context(self, method: str | None = None) -> BaseContext:
        """The context of a start method, or of the default one, which is then fixed."""
        return super().get_context(_named_context._name if method is None else method)

    def get_start_method(self, allow_none: bool = False) -> str | None:
        """The default start method. With `allow_none`, `None` if it is not fixed yet."""
        return multiprocessing.get_start_method(allow_none)

    def set_start_method(self, method: str | None, force: bool = False) -> None:
        """Fixes the default start method, for the standard library too."""
        multiprocessing.set_start_method(method, force)

    def get_all_start_methods(self) -> list[str]:
        """The start methods, the system's default first."""
        return [method for method in multiprocessing.get_all_start_methods() if method != _NAME]


_default_context = DefaultContext()
_named_context = _NamedContext()
_contexts: dict[str, BaseContext] = {
    "fork": ForkContext(),
    "spawn": SpawnContext(),
    "forkserver": ForkServerContext(),
    _NAME: _named_context,
}
# The standard library has no call for this.
_standard._concrete_contexts[_NAME] = _named_context  # type: ignore[attr-defined]

__getattr__ = names_of(_standard)
