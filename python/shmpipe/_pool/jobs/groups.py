"""The jobs that carry each event or counter. The group clears and sets the event, or moves the counter."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from ..._native import Counter
from .job import Identity, Job, Tracker


class Group:
    def __init__(self) -> None:
        # Unlike a dict, it finds its first item at once however many were removed.
        self.unfinished: OrderedDict[Job, None] = OrderedDict()
        self.failures: list[BaseException] = []
        self.reported = 0
        # It can cost a descriptor, so a group that stays only for its failures lets go of it.
        self.tracker: Tracker | None = None

    def remove(self, job: Job, error: BaseException | None) -> None:
        tracker = self.tracker
        if tracker is None or job not in self.unfinished:
            return
        if error is not None:
            self.failures.append(error)
        if isinstance(tracker, Counter):
            with contextlib.suppress(ValueError):  # Somebody else has counted it down.
                del self.unfinished[job]
                tracker.decrement()
        else:
            del self.unfinished[job]
            if not self.unfinished:
                tracker.set()
        if not self.unfinished:
            self.tracker = None


class Groups:
    def __init__(self) -> None:
        self.by_identity: dict[Identity, Group] = {}
        self.lock: Any = threading.RLock()

    def join(self, job: Job, trackers: tuple[Tracker, ...]) -> None:
        groups = self.by_identity
        with self.lock:
            for tracker in trackers:
                identity, fresh = tracker._identity, Group()
                show = tracker.increment if isinstance(tracker, Counter) else tracker.clear
                # Python runs signal handlers only at calls and loops, so none comes before `show` is done.
                if identity not in job.groups:
                    group = groups[identity] = groups[identity] if identity in groups else fresh  # noqa: SIM401
                    del group.failures[: group.reported]
                    group.reported, group.tracker, group.unfinished[job] = 0, tracker, None
                    job.groups += (identity,)
                    show()

    def leave(self, job: Job, error: BaseException | None) -> None:
        with self.lock:
            for identity in job.groups:
                if group := self.by_identity.get(identity):
                    group.remove(job, error)
                    if not group.unfinished and not group.failures:
                        self.by_identity.pop(identity, None)
            job.groups = ()

    def failures(self, identities: list[Identity]) -> list[BaseException]:
        """Those of the jobs that carried these events or counters. The next such job starts afresh."""
        with self.lock:
            groups = [group for group in map(self.by_identity.get, identities) if group]
            for group in groups:
                group.reported = len(group.failures)
            return list({id(error): error for group in groups for error in group.failures}.values())

    @contextlib.contextmanager
    def unlocked(self) -> Iterator[None]:
        """For a wait, which may be in a signal handler that came while its thread held the lock."""
        if not self.lock._is_owned():
            yield
            return
        held = self.lock._release_save()
        try:
            yield
        finally:
            self.lock._acquire_restore(held)
