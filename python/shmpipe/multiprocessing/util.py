"""The standard `multiprocessing.util` itself, to which shared memory adds nothing."""

import multiprocessing.util
import sys
from multiprocessing.util import *  # noqa: F403

sys.modules[__name__] = multiprocessing.util
