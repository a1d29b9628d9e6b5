"""A pool of worker processes. The process that made a pool is its owner.

Each part imports only those before it:

- `common/`: messages, payloads, claims on jobs, and other parts that know nothing of a pool.
- `jobs/`: the owner's table of jobs.
- `processes/`: what a worker runs, and how workers are started and replaced.
- `delivery` gets a result to whoever waits for it, and `dispatch` puts a job into a queue.
- `waiting` and `future`: the ways to wait.
- `mapping/`: the batches of `map`.
- `requests` answers what workers ask. `supervisor` is the owner's thread, which receives their messages.
- `owner` puts these together. `executor_map` and `pool` are the public face.

A signal handler or a finalizer can run between any two calls of the owner's threads, and may raise or use
the pool. So those threads hold no lock that the supervisor needs while they could be made to wait for it,
and each change to a job can be repeated by whoever finds it half done.
"""

from .common.failure import WorkerDied
from .pool import Pool

__all__ = ["Pool", "WorkerDied"]
