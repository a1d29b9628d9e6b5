"""Runs each test of the C and C++ test programs in a process of its own."""

import os
import re
from pathlib import Path

import pytest
from toolchain import require_header, run


def names_in(source):
    return re.findall(r"^ +TEST\((\w+)\),", Path(__file__).with_name(source).read_text(), re.MULTILINE)


@pytest.mark.parametrize("name", names_in("api.c"))
def test_c(installed, name):
    if name.startswith("as_root") and os.geteuid() != 0:
        pytest.skip("only root can become another user")
    run(installed.build("tests/api.c", "-pthread"), name)


@pytest.mark.parametrize("name", names_in("wrapper.cpp"))
def test_cpp(installed, name):
    run(installed.build("tests/wrapper.cpp"), name)


@pytest.fixture(scope="module")
def tensorpipe(installed):
    require_header("tensorpipe/config.h", "libtensorpipe-dev")
    return installed.build("tests/tensorpipe.cpp", "-ltensorpipe", "-pthread")


@pytest.mark.parametrize("name", names_in("tensorpipe.cpp"))
def test_tensorpipe(tensorpipe, name):
    run(tensorpipe, name)
