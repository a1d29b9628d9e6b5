"""When to make a standard pipe or queue: ours take more descriptors, and a program may make hundreds."""

import os
import resource


def has_descriptors_to_spare() -> bool:
    """Whether under a third of the limit is in use, going by the lowest free number."""
    lowest = os.eventfd(0)
    os.close(lowest)
    return lowest < resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 3
