"""The standard `multiprocessing.resource_tracker` itself, to which shared memory adds nothing."""

import multiprocessing.resource_tracker
import sys
from multiprocessing.resource_tracker import *  # noqa: F403

sys.modules[__name__] = multiprocessing.resource_tracker
