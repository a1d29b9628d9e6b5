"""Puts jobs into the workers' queues."""

from .common.messages import CALL, CALL_ONLY, KINDS, JobQueue
from .common.payloads import Payload, has_descriptors
from .delivery import Delivery
from .jobs.job import Job


class Dispatcher:
    """`queues` has one for each I/O worker's number, and under `None` that of the compute workers."""

    def __init__(self, delivery: Delivery, queues: dict[int | None, JobQueue]) -> None:
        self._delivery = delivery
        self._table = delivery.table
        self._queues = queues

    def enqueue(self, job: Job, payload: Payload, from_a_job: bool = False, kind: int | None = None) -> None:
        table, queue = self._table, self._queues.get(job.options.io)
        if queue is None:
            raise ValueError(f"the pool has no I/O worker {job.options.io}: it has {len(self._queues) - 1}")
        reports_its_end = job.on_end is not None
        try:
            if table.enter(job, payload, from_a_job):
                # A queue holds only a few hundred descriptors, and any number of jobs may bring a lock. So
                # the worker must ask for such a payload.
                if payload[1] and has_descriptors(payload):
                    payload = b"", []
                queue.send(job.number * KINDS + (kind or call_kind(job)), *payload)
            job.changing = False
        except BaseException:
            job.on_end = None
            self._delivery.withdraw(job)
            raise
        # A shutdown that came meanwhile may not have seen this job.
        refused = table.closing and (table.refusal is not None or not from_a_job)
        if refused and self._delivery.withdraw(job) and not reports_its_end:
            table.check_open()
        if table.watched and self._delivery.standing_by:
            self._delivery.wake_supervisor()


def call_kind(job: Job) -> int:
    return CALL if job.options.collect_result else CALL_ONLY
