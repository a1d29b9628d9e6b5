"""The standard `multiprocessing.process` itself, to which shared memory adds nothing."""

import multiprocessing.process
import sys
from multiprocessing.process import *  # noqa: F403

sys.modules[__name__] = multiprocessing.process
