"""The standard `multiprocessing.reduction` itself, to which shared memory adds nothing."""

import multiprocessing.reduction
import sys
from multiprocessing.reduction import *  # noqa: F403

sys.modules[__name__] = multiprocessing.reduction
