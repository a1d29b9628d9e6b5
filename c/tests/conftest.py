import os
import shutil

import pytest
from toolchain import PROJECT, Installation, require, run


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The library as a user gets it who has only Rust and a C compiler, at a path that needs quoting."""
    require("cc")
    prefix = tmp_path_factory.mktemp("prefix") / "my libs"
    path = [each for each in os.get_exec_path() if not shutil.which("cargo-cinstall", path=each)]
    # Beside cargo itself, cargo-c cannot be hidden.
    if not shutil.which("cargo", path=os.pathsep.join(path)):
        path = os.get_exec_path()
    run(PROJECT / "c/install", prefix.name, cwd=prefix.parent, timeout=None, PATH=os.pathsep.join(path))
    return Installation(prefix)
