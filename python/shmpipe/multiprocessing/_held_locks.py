"""Keeps a lock held after its holder has exited in order, as a standard one is.

A lock that is taken and never released is how programs have work done only once. Only a holder that is
killed, and so never comes here, gives its locks up.
"""

import atexit
import weakref

from .. import _native

_Lock = _native.Lock | _native.RLock

# For the weak reference to each object around a lock, that lock.
_locks: dict[weakref.ref[object], _Lock] = {}


def track(user: object, lock: _Lock) -> None:
    """Notes that this process can hold `lock` for as long as `user` lives."""
    _locks[weakref.ref(user, _forget)] = lock


def leave_locked() -> None:
    """For the end of a process."""
    for lock in _locks.copy().values():
        if lock._depth():
            lock._leave_locked()


def _forget(user: weakref.ref[object], locks: dict[weakref.ref[object], _Lock] = _locks) -> None:
    lock = locks.pop(user)
    if lock._depth():
        others = (other for other in locks.copy().values() if other._depth())
        if all(other._identity != lock._identity for other in others):
            lock._leave_locked()


atexit.register(leave_locked)
