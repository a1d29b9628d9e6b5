"""Makes random calls with random arguments, from many threads and across forks: `random_calls.py SEED`.

Any `Exception` is a fair answer. It fails on a panic, and exits with threads that are still waiting.
"""

import asyncio
import contextlib
import copy
import gc
import inspect
import os
import pickle
import random
import signal
import sys
import threading
import traceback
import warnings
from multiprocessing.reduction import ForkingPickler

import numpy as np
from support import DEADLINE

import shmpipe

CALLS = 2500
CALLS_IN_A_CHILD = 40
NAME = "test-" + os.urandom(8).hex()
NUMBERS = [0, 1, 3, -1, 2**62, 2**70, 0.001, float("inf"), float("nan"), True, None]
VALUES = [*NUMBERS, "", NAME, NAME.encode(), "u1", object, (2, 3), [], bytearray(9), np.ones(40_000), len]
SPECIAL_METHODS = ["__enter__", "__exit__", "__init__", "__repr__"]
FUNCTIONS = [
    *(getattr(shmpipe, name) for name in shmpipe.__all__ if name not in ("Pool", "SharedDict")),
    copy.copy,
    lambda item: pickle.loads(ForkingPickler.dumps(item)),
    lambda item: object.__new__(type(item)),
    lambda item, other: setattr(item, "__class__", type(other)),
    lambda *items: shmpipe.wait(items, 0),
]

chance = random.Random(sys.argv[1])
objects = []


def keep(result):
    for item in result if isinstance(result, tuple) else [result]:
        if isinstance(item, np.ndarray) or type(item).__module__.startswith("shmpipe"):
            objects.append(item)


def call(function, arguments):
    try:
        result = function(*arguments)
        keep(asyncio.run(asyncio.wait_for(result, 0.01)) if inspect.iscoroutine(result) else result)
    except Exception:
        pass
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def any_function():
    target = chance.choice(objects)
    if chance.random() < 0.3 or isinstance(target, np.ndarray | BaseException):
        return chance.choice(FUNCTIONS)
    name = chance.choice([name for name in dir(target) if name[0] != "_" or name in SPECIAL_METHODS])
    return lambda *arguments: getattr(target, name)(*arguments)


def make_calls(count):
    for step in range(count):
        if step % 50 == 0:
            with contextlib.suppress(OSError):
                keep((*shmpipe.Pipe(), shmpipe.Listener(), shmpipe.zeros(3)))
            keep(shmpipe.Event())
        count = chance.choice([0, 0, 1, 1, 1, 2, 3])
        arguments = [chance.choice(chance.choice([NUMBERS, VALUES, objects])) for _ in range(count)]
        thread = threading.Thread(target=call, args=(any_function(), arguments), daemon=True)
        thread.start()
        thread.join(0.002)
        while len(objects) > 25:
            objects.pop(chance.randrange(len(objects)))


def make_calls_in_a_child():
    if (child := os.fork()) == 0:
        signal.alarm(int(DEADLINE))
        make_calls(CALLS_IN_A_CHILD)
        objects.clear()
        gc.collect()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


warnings.simplefilter("ignore")
for _ in range(10):
    make_calls(CALLS // 10)
    make_calls_in_a_child()
print("survived")
