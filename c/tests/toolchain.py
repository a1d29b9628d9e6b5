"""Compiles and runs programs against the installed library."""

import contextlib
import functools
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[2]
DEADLINE = 60
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]


def run(*command, cwd=None, timeout=DEADLINE, **variables):
    """Runs a program, which must succeed, and returns its output."""
    environment = os.environ | variables
    ran = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout)
    assert ran.returncode == 0, f"status {ran.returncode}\n{ran.stdout}{ran.stderr}"
    return ran.stdout


@contextlib.contextmanager
def listening(*command):
    """Starts a server and waits until it says that it listens. After the block it must end well by itself."""
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline() == b"listening\n"
            yield
            assert server.wait(DEADLINE) == 0
        finally:
            server.kill()


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def require_header(header, package):
    require("c++")
    probe = subprocess.run(
        ["c++", "-xc++", "-E", "-"], input=f"#include <{header}>".encode(), capture_output=True
    )
    if probe.returncode != 0:
        pytest.skip(f"<{header}> is not installed; Debian has it in {package}")


@functools.cache
def sanitizers_work(directory):
    (directory / "empty.c").write_text("int main(void) { return 0; }")
    script = f"cc {' '.join(SANITIZERS)} empty.c -o empty && ./empty"
    return subprocess.run(script, shell=True, cwd=directory, capture_output=True).returncode == 0


class Installation:
    def __init__(self, prefix):
        self.prefix = prefix
        self.library = prefix / "lib/libshmpipe.so"
        self._built = {}

    def flags(self, *arguments):
        require("pkg-config")
        return shlex.split(run("pkg-config", *arguments, PKG_CONFIG_PATH=str(self.prefix / "lib/pkgconfig")))

    def build(self, source, *libraries):
        """Compiles a file of c/, outside the checkout, with the sanitizers and the flags of pkg-config."""
        if source not in self._built:
            compiler = ["cc", "-std=c11"] if source.endswith(".c") else ["c++", "-std=c++17"]
            require(compiler[0])
            if not sanitizers_work(self.prefix.parent):
                pytest.skip("AddressSanitizer and UBSan do not work here")
            program = self.prefix.parent / Path(source).name.replace(".", "-")
            flags = [
                *self.flags("--cflags", "--libs", "shmpipe"),
                f"-Wl,-rpath,{self.library.parent}",
                *libraries,
            ]
            run(
                *compiler, *WARNINGS, *SANITIZERS, PROJECT / "c" / source, *flags, "-o", program, timeout=None
            )
            self._built[source] = program
        return self._built[source]
