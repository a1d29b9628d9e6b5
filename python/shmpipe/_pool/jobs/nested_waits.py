"""Which jobs a waiting worker may run meanwhile.

It runs them on top of the job that waits, which cannot go on before they end. So it gets only jobs that
this one depends on anyway: any other might in turn wait for it.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .groups import Group
from .job import Identity, Job


class Wait(NamedTuple):
    """What a worker last said that it waits for."""

    awaited: Identity
    io: int | None
    # The numbers of the jobs that it is in.
    running: tuple[int, ...]


def candidates(worker: int, waits: Mapping[int, Wait], groups: Mapping[Identity, Group]) -> Iterator[Job]:
    """The awaited jobs; then, for an I/O worker, those of its queue that hold up the awaited ones."""
    own = waits[worker]
    if group := groups.get(own.awaited):
        yield from (job for job in group.unfinished if job.options.io in (None, own.io))
    if own.io is None:
        return
    others, chain = [wait for index, wait in waits.items() if index != worker], [own]
    for wait in chain:
        jobs = list(groups[wait.awaited].unfinished) if wait.awaited in groups else []
        yield from (job for job in jobs if job.options.io == own.io)
        queues, numbers = {job.options.io for job in jobs} - {None}, {job.number for job in jobs}
        for other in others[:]:
            if other.io in queues or not numbers.isdisjoint(other.running):
                others.remove(other)
                chain.append(other)
