"""The standard `multiprocessing.dummy` itself, to which shared memory adds nothing."""

import multiprocessing.dummy
import sys
from multiprocessing.dummy import *  # noqa: F403

sys.modules[__name__] = multiprocessing.dummy
