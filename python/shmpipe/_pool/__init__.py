"""A pool of worker processes for pipelines.

The process that made a pool is its owner. It keeps the `books` of all jobs, and its `supervisor` thread
takes results and requests from the `worker` processes, which the `crew` starts and replaces.
"""

from .failure import WorkerDied
from .pool import Pool

__all__ = ["Pool", "WorkerDied"]
