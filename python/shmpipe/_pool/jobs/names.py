"""The ids that `run_job` gives to jobs."""

import fnmatch
import re

from .job import Job


class Names:
    def __init__(self) -> None:
        # In the order of submission.
        self._jobs: dict[str, Job] = {}
        # The ids of failed singletons whose exceptions were raised, which wildcards then pass over.
        self._raised: set[str | None] = set()

    def take(self, job_id: str, job: Job) -> Job:
        """The job that has the id now: this one, or the same singleton, if that was asked for before."""
        holder = self._jobs.setdefault(job_id, job)
        if holder is not job and not (job.options.singleton and holder.options.singleton):
            raise ValueError(f"the job id {job_id!r} is in use by {_describe(holder)}")
        return holder

    def free(self, job: Job) -> None:
        job_id = job.options.job_id
        if job_id is not None and self._jobs.get(job_id) is job:
            self._jobs.pop(job_id, None)

    def matching(self, pattern: str) -> list[Job]:
        """Those with a result to collect."""
        if "*" not in pattern:
            job = self._jobs.get(pattern)
            return [job] if job is not None and job.options.collect_result else []
        matches = re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", pattern))).match
        jobs = [job for job_id, job in self._jobs.copy().items() if matches(job_id)]
        return [job for job in jobs if job.options.collect_result and job.options.job_id not in self._raised]

    def collect(self, jobs: list[Job]) -> None:
        """Frees the ids of finished jobs, except those of singletons."""
        for job in jobs:
            if not job.options.singleton:
                self.free(job)

    def collect_failure(self, job: Job) -> None:
        """Takes a failed job out of the way of the others that match a pattern."""
        if job.options.singleton:
            self._raised.add(job.options.job_id)
        else:
            self.free(job)


def _describe(job: Job) -> str:
    if job.options.singleton:
        return "a singleton"
    return "a pending job" if job.outcome is None else "a job whose result is not collected"
