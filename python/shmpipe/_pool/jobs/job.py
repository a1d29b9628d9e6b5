"""One job, as the pool's owner knows it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._native import Counter, Event
from ..common.payloads import Payload

# An event or a counter, which shows whether the jobs that carry it have ended.
Tracker = Event | Counter
Identity = tuple[int, int]
# A value and an exception, of which at most one is not `None`.
Outcome = tuple[Any, BaseException | None]

# In place of a worker's index: the job runs in the pool's owner.
OWNER = -1


class Options(NamedTuple):
    """All that `run_job` says about a job, but for the call."""

    job_id: str | None = None
    io: int | None = None
    trackers: tuple[Tracker, ...] = ()
    singleton: bool = False
    collect_result: bool = True


# Those of every job from `submit`.
ANONYMOUS = Options()


class Job:
    __slots__ = (
        "changing",
        "groups",
        "host",
        "number",
        "on_end",
        "options",
        "outcome",
        "outcomes",
        "payload",
    )

    def __init__(self, options: Options = ANONYMOUS, host: int | None = None) -> None:
        self.options = options
        # Who runs it, if that was settled outside the queues.
        self.host = host
        self.number = 0
        # A thread is in the middle of queueing or cancelling it.
        self.changing = host is None
        # Kept only if a worker may ask for it, or it has attachments.
        self.payload: Payload | None = None
        self.groups: tuple[Identity, ...] = ()
        self.outcome: Outcome | None = None
        # Threads that race to end it each add theirs, and take the first.
        self.outcomes: list[Outcome] = []
        # It may run the user's code, so a caller that waits for another job leaves it to the supervisor.
        self.on_end: Callable[[Outcome], None] | None = None

    def has_ended(self) -> bool:
        """Whether it has its outcome, and its events and counters show that."""
        return self.outcome is not None and not self.groups
