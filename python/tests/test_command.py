"""`python -m shmpipe`."""

import json
import subprocess
import sys

from support import run

import shmpipe

COMMAND = (sys.executable, "-m", "shmpipe")


def test_it_is_the_command_of_the_same_version():
    assert run(*COMMAND, "--version").stdout == f"shmpipe {shmpipe.__version__}\n"


def test_arguments_and_the_exit_status_pass_through(tmp_path):
    directory = tmp_path / "my names"
    directory.mkdir(0o700)
    shmpipe.create("grid", (2, 3), directory=directory)
    assert json.loads(run(*COMMAND, "ls", "--json", "--dir", directory).stdout)["shape"] == [2, 3]
    failed = subprocess.run([*COMMAND, "rm", "--dir", directory, "absent"], capture_output=True, text=True)
    assert failed.returncode == 1 and "absent" in failed.stderr
