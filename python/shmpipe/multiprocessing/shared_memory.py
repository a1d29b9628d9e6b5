"""The standard `multiprocessing.shared_memory` itself."""

import multiprocessing.shared_memory
import sys
from multiprocessing.shared_memory import *  # noqa: F403

sys.modules[__name__] = multiprocessing.shared_memory
