"""What was measured, and its JSON file."""

import json
import os
import platform
import re
import subprocess
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from .catalog import POINTS, Point
from .verdicts import Rounds, judge

FORMAT = 1


@cache
def _machine() -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return f"{os.cpu_count()} CPUs, {model[1] if model else platform.machine()}, Linux {platform.release()}"


@cache
def _commit() -> str:
    try:
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


@dataclass(frozen=True)
class Measured:
    """One run of a point: for each case, its figures round by round."""

    date: str
    commit: str
    machine: str
    budget_ms: int
    stolen_percent: float
    cases: Rounds
    failures: dict[str, str]

    @classmethod
    def now(cls, point: Point, stolen_percent: float, cases: Rounds, failures: dict[str, str]) -> "Measured":
        date = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(date, _commit(), _machine(), point.budget_ms, stolen_percent, cases, failures)


# By the title of the point. Ratios hold only within one run, so a new run replaces a point whole.
Results = dict[str, Measured]


def load(path: Path) -> Results:
    if not path.exists():
        return {}
    try:
        document = json.loads(path.read_text())
        if document["format"] != FORMAT:
            raise ValueError(f"its format is {document['format']}, not {FORMAT}")
        return {title: Measured(**fields) for title, fields in document["points"].items()}
    except (KeyError, TypeError, ValueError) as error:
        raise SystemExit(f"{path} is not a results file: {error!r}") from error


def save(path: Path, results: Results) -> None:
    points = [(point, results[point.title]) for point in POINTS if point.title in results]
    document = {
        "format": FORMAT,
        "targets": [
            {"point": point.title, **asdict(target), **asdict(verdict)}
            for point, measured in points
            for target in point.targets
            if (verdict := judge(measured.cases, target))
        ],
        "points": {point.title: asdict(measured) for point, measured in points},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(path.name + ".part")
    unfinished.write_text(json.dumps(document) + "\n")
    unfinished.replace(path)
