"""Which jobs a waiting worker may run meanwhile.

It runs them on top of the job that waits, which cannot go on before they end. So it gets only jobs that
this one depends on anyway: any other might in turn wait for it.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .jobs import Identity, Job, Mark


class Wait(NamedTuple):
    """What a worker last said that it waits for."""

    awaited: Identity
    io: int | None
    # The tickets of the jobs that it is in.
    running: tuple[int, ...]


def candidates(worker: int, waits: Mapping[int, Wait], marks: Mapping[Identity, Mark]) -> Iterator[Job]:
    """The awaited jobs; then, for an I/O worker, those of its queue that hold up the awaited ones."""
    own = waits[worker]
    if mark := marks.get(own.awaited):
        yield from (job for job in mark.unfinished.values() if job.order.io in (None, own.io))
    if own.io is None:
        return
    others, chain = [wait for number, wait in waits.items() if number != worker], [own]
    for wait in chain:
        jobs = marks[wait.awaited].unfinished if wait.awaited in marks else dict[int, Job]()
        yield from (job for job in jobs.values() if job.order.io == own.io)
        queues = {job.order.io for job in jobs.values()} - {None}
        for other in others[:]:
            if other.io in queues or any(ticket in jobs for ticket in other.running):
                others.remove(other)
                chain.append(other)
