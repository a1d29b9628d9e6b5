"""A pool of worker processes. The process that made a pool is its owner.

Each part imports only those before it:

- `common/`: what the owner and the workers both use: messages, payloads, claims on jobs.
- `jobs/`: the owner's table of jobs.
- `processes/`: what a worker runs, and how workers are started and replaced.
- `delivery`: how a result reaches whoever waits for it. `future` and `waiting` are built on it.
- `batched_map`: the batches of `map`.
- `supervisor`: the owner's thread, which receives messages and watches the workers.
- `owner` puts these together, and `pool` is the public class.

A signal handler or a finalizer can run between any two calls of the owner's threads, and may raise or use
the pool. So those threads hold no lock that the supervisor needs while they could be made to wait for it,
and each change to a job can be repeated by whoever finds it half done.
"""

from .common.failure import WorkerDied
from .pool import Pool

__all__ = ["Pool", "WorkerDied"]
