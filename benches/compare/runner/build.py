"""Installs the peers' system packages, and builds the drivers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent
TARGET = PACKAGE / "target"
BINARIES = TARGET / "release"

TENSORPIPE_PACKAGES = ("libtensorpipe-dev", "libnop-dev")
TENSORPIPE_HEADERS = ("tensorpipe/tensorpipe.h", "nop/serializer.h")


def warn(text: str) -> None:
    print(f"\n*** WARNING: {text} ***\n", file=sys.stderr, flush=True)


def _has_tensorpipe() -> bool:
    roots = (Path("/usr/include"), Path("/usr/local/include"))
    return all(any((root / header).exists() for root in roots) for header in TENSORPIPE_HEADERS)


def _install(*packages: str) -> None:
    """Tries apt, without ever asking for a password."""
    apt = ["apt-get", "-qq"] if os.geteuid() == 0 else ["sudo", "-n", "apt-get", "-qq"]
    if shutil.which("apt-get") and shutil.which(apt[0]):
        print(f"installing {' and '.join(packages)}", file=sys.stderr, flush=True)
        for step in (["update"], ["install", "-y", "--no-install-recommends", *packages]):
            subprocess.run(apt + step, stdin=subprocess.DEVNULL, stdout=sys.stderr, check=False)


def build(drivers: set[str]) -> set[str]:
    """Brings `drivers` up to date, and returns those that this machine can have."""
    if "tensorpipe-driver" in drivers and not _has_tensorpipe():
        _install(*TENSORPIPE_PACKAGES)
        if not _has_tensorpipe():
            warn(f"going on WITHOUT TensorPipe: cannot install {' and '.join(TENSORPIPE_PACKAGES)}")
            drivers = drivers - {"tensorpipe-driver"}
    if drivers:
        # With --workspace, dependencies keep one set of features whichever drivers are asked for.
        command = ["cargo", "build", "--release", "--workspace", f"--target-dir={TARGET}"]
        command += [f"--bin={driver}" for driver in sorted(drivers)]
        if subprocess.run(command, cwd=PACKAGE, check=False).returncode != 0:
            sys.exit("the drivers do not build")
    return drivers


def already_built(drivers: set[str]) -> set[str]:
    built = {driver for driver in drivers if (BINARIES / driver).exists()}
    if built != drivers:
        warn(f"going on WITHOUT {', '.join(sorted(drivers - built))}: not built")
    return built
