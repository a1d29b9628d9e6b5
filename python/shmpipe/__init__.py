"""Connections, queues, locks, a job pool and numpy arrays between processes, over shared memory."""

from . import _stdlib as _stdlib
from ._arrays import *
from ._connection import *
from ._listener import *
from ._named import *
from ._native import __version__ as __version__
from ._pool import *
from ._queue import *
from ._shared_dict import *
from ._sync import *
from ._wait import *
