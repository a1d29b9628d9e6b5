"""The quicker part of the interpreter's own tests of `multiprocessing`; cpython_suite.py runs the whole."""

import importlib.util
import re
import sys
from pathlib import Path

import pytest
from support import run

CLASSES = {
    "fork": "Queue SimpleQueue Lock Semaphore Condition Event Barrier Value Array Connection Pool",
    "spawn": "SimpleQueue Lock Event Value Connection",
}


def has_the_suite():
    return importlib.util.find_spec("test") and importlib.util.find_spec("test._test_multiprocessing")


@pytest.mark.skipif(not has_the_suite(), reason="NOT RUN: this Python was installed without its test package")
@pytest.mark.timeout(180)
@pytest.mark.parametrize("method", CLASSES)
def test_the_interpreters_own_tests_pass(method):
    names = CLASSES[method].split()
    patterns = [f"-k*Test{name}.*" for name in names]
    script = Path(__file__).with_name("cpython_suite.py")
    report = run(sys.executable, script, method, "-v", *patterns, timeout=170).stderr
    assert [name for name in names if not re.search(rf"Test{name}\..* \.\.\. ok", report)] == []
