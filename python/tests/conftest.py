import gc
import multiprocessing
import os

import pytest
from support import DEADLINE, die_with_parent

import shmpipe

# Without this, each child of the fork server would import them again.
multiprocessing.set_forkserver_preload(["shmpipe", "pytest"])


@pytest.fixture(autouse=True)
def _few_descriptors():
    """Tracebacks keep earlier tests' pools until a collection, and some tests run under a low limit."""
    if len(os.listdir("/proc/self/fd")) > 64:
        gc.collect()


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    """A multiprocessing context of each start method in turn."""
    return multiprocessing.get_context(request.param)


@pytest.fixture(params=["shmpipe", "multiprocessing"])
def library(request):
    """Our locks and queues, then multiprocessing's, whose spawn context suits every start method."""
    return shmpipe if request.param == "shmpipe" else multiprocessing.get_context("spawn")


@pytest.fixture
def fork():
    return multiprocessing.get_context("fork")


@pytest.fixture
def start():
    """`start(context, function, *args)` starts a process that ends with the test at the latest."""
    children = []

    def start(context, function, *args):
        child = context.Process(target=die_with_parent, args=(function, *args))
        child.start()
        children.append(child)
        return child

    yield start
    for child in children:
        child.kill()
        child.join(DEADLINE)
        child.close()
