"""Has the cases of a point take turns, each in processes of its own."""

import json
import os
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from .build import BINARIES, warn
from .catalog import CASES, Point
from .results import Measured
from .verdicts import Figures, Rounds, distance

SET_UP_SECONDS = 30
# A case with fewer near rounds than this gets up to so many more turns.
FEWEST_NEAR = 3
EXTRA_TURNS = 5


class DriverError(Exception):
    """A driver failed, or ran past its deadline."""


def command(point: Point, name: str) -> list[str]:
    case = CASES[name]
    options = {"size": point.size, "budget-ms": point.budget_ms} | point.options | case.options
    words = [word for option, value in options.items() for word in (f"--{option}", str(value))]
    return [str(BINARIES / case.driver), case.mode, point.workload, *words]


class Driver:
    """A running driver. It has an alarm for its deadline, so a read of its output always ends."""

    def __init__(self, process: "subprocess.Popen[bytes]", errors: IO[bytes], pairs: int) -> None:
        self._process = process
        self._errors = errors
        self._pairs = pairs

    def measure(self) -> Figures:
        assert self._process.stdin and self._process.stdout
        with suppress(BrokenPipeError):
            self._process.stdin.write(b"\n")
        lines = [self._process.stdout.readline() for _ in range(self._pairs)]
        if not all(lines):
            status = self._process.wait()
            self._errors.seek(0)
            said = self._errors.read().decode(errors="replace").strip()
            raise DriverError(
                "past its deadline" if status == -signal.SIGALRM else said or f"status {status}"
            )
        pairs: list[Figures] = [json.loads(line) for line in lines]
        figures = {name: statistics.median(pair[name] for pair in pairs) for name in pairs[0]}
        if "per_second" in figures:
            figures["per_second"] = sum(pair["per_second"] for pair in pairs)
        return figures


@contextmanager
def started(point: Point, case: str, seconds: float) -> Iterator[Driver]:
    """Starts a driver. Afterwards none of its processes or files is left."""
    name = f"shmpipe-compare-{uuid.uuid4().hex[:8]}"
    words = [*command(point, case), "--name", name, "--deadline", str(SET_UP_SECONDS + int(seconds))]
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(
            words,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=os.environ | {"TMPDIR": scratch, "RUST_LIB_BACKTRACE": "0"},
        )
        try:
            yield Driver(process, errors, int(point.options.get("pairs", 1)))
            # It ends by itself, once its children are gone and can no longer disturb the next case.
            process.communicate()
        finally:
            process.kill()
            # Its children die with it, and the last of them closes the output.
            if process.stdout and not process.stdout.closed:
                process.communicate()
            for leftover in Path("/dev/shm").glob(f"{name}*"):
                leftover.unlink(missing_ok=True)


def _stolen_and_all_ticks() -> tuple[int, int]:
    """Stolen time is when a virtual CPU wanted to run and its host ran something else."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def measure(point: Point) -> Measured:
    """Runs every round. A case that fails is reported, and left out."""
    figures: Rounds = {case: [] for case in point.cases}
    failures: dict[str, str] = {}
    turn_seconds = 4 * point.budget_ms / 1000
    before = _stolen_and_all_ticks()
    with ExitStack() as stack:
        kept: dict[str, Driver] = {}

        def turn(case: str) -> Figures:
            if point.workload != "connections":
                with started(point, case, turn_seconds) as driver:
                    return driver.measure()
            # Thousands of connections take long to open, so their processes stay for all rounds.
            if case not in kept:
                seconds = len(point.cases) * (SET_UP_SECONDS + point.rounds * turn_seconds)
                kept[case] = stack.enter_context(started(point, case, seconds))
            return kept[case].measure()

        for number in range(point.rounds + EXTRA_TURNS):
            # Back and forth, so that no case always follows the same one.
            for case in list(figures)[:: -1 if number % 2 else 1]:
                near = sum(distance("p50_ns", each) == "near" for each in figures[case])
                if number >= point.rounds and near >= min(FEWEST_NEAR, point.rounds):
                    continue
                try:
                    figures[case].append(turn(case))
                except DriverError as error:
                    warn(f"{case} FAILED at {point.title}: {error}")
                    print(shlex.join(command(point, case)), file=sys.stderr)
                    failures[case] = str(error)
                    del figures[case]
    stolen, total = (end - start for start, end in zip(before, _stolen_and_all_ticks(), strict=True))
    return Measured.now(point, 100 * stolen / max(total, 1), figures, failures)
