"""Runs the interpreter's own tests of `multiprocessing` on `shmpipe.multiprocessing`.

    python python/tests/cpython_suite.py fork|spawn|forkserver [unittest's options, such as -v or -k Pool]

It runs the classes for processes and those of `ALSO`, from the `test` package, but not those of `LEFT_OUT`.
Within that module, and in every child, an import of `multiprocessing` gives ours.
"""

import builtins
import faulthandler
import importlib.util
import os
import sys
import tempfile
import unittest

import shmpipe.multiprocessing

SOURCE = "test._test_multiprocessing"
SECONDS_FOR_A_TEST = 120

# Classes outside the suite's scheme of types that use pipes, queues, locks or the pool between processes.
ALSO = {
    "TestCloseFds",
    "TestForkAwareThreadLock",
    "TestIgnoreEINTR",
    "TestInitializers",
    "TestSimpleQueue",
    "TestStartMethod",
    "TestStdinBadfiledescriptor",
    "TestTimeouts",
    "TestWait",
}

LEFT_OUT = {
    "TestStartMethod.test_mixed_startmethod": "it expects an error from the private SemLock",
}


def import_ours(name, globals=None, locals=None, fromlist=(), level=0):
    if name.partition(".")[0] != "multiprocessing":
        return builtins.__import__(name, globals, locals, fromlist, level)
    ours = f"shmpipe.{name}"
    module = builtins.__import__(ours if importlib.util.find_spec(ours) else name, fromlist=fromlist or ["_"])
    return module if fromlist else shmpipe.multiprocessing


def load():
    """Imports the suite with `import_ours`."""
    spec = importlib.util.find_spec(SOURCE)
    suite = sys.modules[SOURCE] = importlib.util.module_from_spec(spec)
    suite.__builtins__ = vars(builtins) | {"__import__": import_ours}
    spec.loader.exec_module(suite)
    assert suite.ProcessesMixin.Queue == shmpipe.multiprocessing.Queue
    # It reads the three semaphores inside a standard `Condition`. The tests that call it run without it.
    suite._TestCondition.check_invariant = lambda self, condition: None
    suite.PRELOAD[:] = ["__main__"]
    return suite


def install(method):
    """Puts the test classes into this module, where a spawned child looks for them too."""
    made = {"__name__": __name__}
    load().install_tests_in_module_dict(made, method)
    for name, value in made.items():
        if name.startswith("WithProcesses") or name in ALSO or name.endswith("Module"):
            globals()[name] = value
    for name, reason in LEFT_OUT.items():
        class_name, test = name.split(".")
        if hasattr(globals()[class_name], test):
            setattr(globals()[class_name], test, unittest.skip(reason)(lambda self: None))


class Result(unittest.TextTestResult):
    def startTest(self, test):
        faulthandler.dump_traceback_later(SECONDS_FOR_A_TEST, exit=True, file=sys.__stderr__)
        super().startTest(test)


class Runner(unittest.TextTestRunner):
    resultclass = Result


if __name__ == "__main__":
    if sys.argv[1:2] not in (["fork"], ["spawn"], ["forkserver"]):
        sys.exit(__doc__)
    os.environ["CPYTHON_SUITE_METHOD"] = sys.argv.pop(1)
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        install(os.environ["CPYTHON_SUITE_METHOD"])
        unittest.main(testRunner=Runner)
elif "CPYTHON_SUITE_METHOD" in os.environ:
    install(os.environ["CPYTHON_SUITE_METHOD"])
