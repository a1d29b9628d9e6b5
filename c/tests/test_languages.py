"""C, Rust and Python each talk to the other two.

The client sends a part of a shared buffer. The server adds one to its bytes in place, and answers with two
buffers that hold the client's message; from Rust and C the second is frozen.
"""

import itertools
import json
import sys
import uuid
from pathlib import Path

import pytest
from toolchain import PROJECT, listening, run


@pytest.fixture(scope="module")
def rust():
    # With the flags of the other Rust tests, which have then built it already.
    flags = ["--workspace", "--all-features", "--example=rust_peer", "--message-format=json"]
    reports = map(json.loads, run("cargo", "build", *flags, cwd=PROJECT, timeout=None).splitlines())
    return [report["executable"] for report in reports if report.get("executable")]


@pytest.fixture
def c(installed):
    return [installed.build("tests/peer.c")]


@pytest.fixture
def python():
    return [sys.executable, Path(__file__).with_name("peer.py")]


@pytest.mark.parametrize(("server", "client"), list(itertools.permutations(["c", "rust", "python"], 2)))
def test_a_buffer_crosses_both_ways_without_a_copy(request, server, client):
    server, client = request.getfixturevalue(server), request.getfixturevalue(client)
    address = f"shmpipe-test-{uuid.uuid4()}"
    with listening(*server, "listen", address):
        run(*client, "connect", address)
