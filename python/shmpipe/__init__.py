"""Connections, queues, locks, a job pool and numpy arrays between processes, over shared memory."""

from multiprocessing import AuthenticationError, BufferTooShort
from queue import Empty, Full

from . import _pickling as _pickling
from ._arrays import empty, get_sharing_strategy, is_shared, set_sharing_strategy, share, zeros
from ._broadcast import Lagged, Publisher, Subscriber, SubscriberInfo
from ._connection import Connection, Pipe
from ._listener import Client, Listener, connect_async
from ._named import attach, create, list_arrays, unlink
from ._native import (
    BoundedSemaphore,
    Counter,
    Event,
    HolderDiedWarning,
    JoinableQueue,
    Lock,
    Queue,
    RLock,
    Semaphore,
)
from ._native import __version__ as __version__
from ._pool import Pool, WorkerDied
from ._shared_dict import SharedDict
from ._sync import Condition
from ._wait import wait

__all__ = [
    "AuthenticationError",
    "BoundedSemaphore",
    "BufferTooShort",
    "Client",
    "Condition",
    "Connection",
    "Counter",
    "Empty",
    "Event",
    "Full",
    "HolderDiedWarning",
    "JoinableQueue",
    "Lagged",
    "Listener",
    "Lock",
    "Pipe",
    "Pool",
    "Publisher",
    "Queue",
    "RLock",
    "Semaphore",
    "SharedDict",
    "Subscriber",
    "SubscriberInfo",
    "WorkerDied",
    "attach",
    "connect_async",
    "create",
    "empty",
    "get_sharing_strategy",
    "is_shared",
    "list_arrays",
    "set_sharing_strategy",
    "share",
    "unlink",
    "wait",
    "zeros",
]
