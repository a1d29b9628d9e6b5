"""The standard `multiprocessing.managers` itself, to which shared memory adds nothing."""

import multiprocessing.managers
import sys
from multiprocessing.managers import *  # noqa: F403

sys.modules[__name__] = multiprocessing.managers
