"""The examples, as a user runs them, and a Rust peer."""

import os
import shutil
import subprocess
import sys

import pytest
from support import DEADLINE, PROJECT, run

import shmpipe

EXAMPLES = PROJECT / "python/examples"
# For a mount of our own, which a user who is not root gets in a user namespace.
UNSHARE = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-root-user"])]
CONTAINER = 'mount -t tmpfs -o size=64m tmpfs /dev/shm && ulimit -n 1024 && exec "$@"'


@pytest.fixture(scope="module")
def in_a_container():
    prefix = [*UNSHARE, "sh", "-c", CONTAINER, "sh"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("NOT TESTED: this user cannot make a mount namespace")
    return prefix


@pytest.fixture
def rust_echo():
    built = PROJECT / "target/debug/examples/echo"
    if not built.exists():
        if not shutil.which("cargo"):
            pytest.skip("NOT TESTED: there is no cargo to build the Rust peer")
        build = ["cargo", "build", "--example", "echo", "--target-dir", "target"]
        subprocess.run(build, cwd=PROJECT, check=True)
    return built


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_the_data_loader_runs_with_few_descriptors_and_a_small_dev_shm(in_a_container, method):
    ran = run(*in_a_container, sys.executable, EXAMPLES / "data_loader.py", method)
    assert ran.stdout == "read 1200 batches in place, 900 MiB in all\n"


def test_a_full_dev_shm_is_an_error_and_no_signal(in_a_container):
    script = (
        "import shmpipe; shmpipe.set_sharing_strategy('file_system'); shmpipe.zeros(100 << 20, 'u1')[:] = 1"
    )
    command = [*in_a_container, sys.executable, "-c", script]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE)
    assert ran.returncode == 1 and "OSError" in ran.stderr and "/dev/shm" in ran.stderr


def test_the_pipeline_equals_the_serial_one_and_shows_progress():
    ran = run(sys.executable, EXAMPLES / "pipeline.py")
    assert "equals the serial one" in ran.stdout and "Gridding: 100%" in ran.stderr


@pytest.mark.timeout(600)
def test_a_rust_peer_talks_to_a_python_peer(rust_echo):
    with (
        shmpipe.Listener() as listener,
        subprocess.Popen([rust_echo, listener.address], stdout=subprocess.PIPE, text=True) as peer,
        listener.accept() as connection,
    ):
        with pytest.raises(EOFError):
            while True:
                connection.send_bytes(connection.recv_bytes().title())
        assert peer.communicate(timeout=DEADLINE)[0].split() == ["As", "Fast", "As", "A", "Cache", "Line"]
