"""Figures, their JSON file, and how they stand against the targets."""

import json
import operator
import os
import platform
import re
import statistics
import subprocess
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from .catalog import POINTS, Point, Target

FORMAT = 1
RELATIONS = {"at least": operator.ge, "above": operator.gt, "at most": operator.le, "under": operator.lt}

Figures = dict[str, float]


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
class Verdict:
    """A target's value: the median over the rounds, between their quartiles."""

    value: float
    quartiles: tuple[float, float]
    rival: str | None
    absent: tuple[str, ...]
    met: bool


@dataclass(frozen=True)
class Measured:
    """One run of a point: for each case, its figures round by round."""

    date: str
    commit: str
    machine: str
    budget_ms: int
    stolen_percent: float
    cases: dict[str, list[Figures]]
    failures: dict[str, str]

    @classmethod
    def now(
        cls, point: Point, stolen_percent: float, cases: dict[str, list[Figures]], failures: dict[str, str]
    ) -> "Measured":
        date = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(date, _commit(), _machine(), point.budget_ms, stolen_percent, cases, failures)

    def series(self, case: str, figure: str) -> list[float]:
        return [figures[figure] for figures in self.cases.get(case, []) if figure in figures]

    def median(self, case: str, figure: str) -> float | None:
        series = self.series(case, figure)
        return statistics.median(series) if series else None

    def judge(self, target: Target) -> Verdict | None:
        """None where the case, or every rival, was not measured."""
        ours = self.series(target.case, target.figure)
        rivals = {case: series for case in target.against if (series := self.series(case, target.figure))}
        if not ours or (target.against and not rivals):
            return None
        rival, values = None, ours
        if rivals:
            counts_better = target.relation in ("at least", "above")
            ours_on_top = counts_better == (target.figure == "per_second")
            ratios = {
                case: [a / b if ours_on_top else b / a for a, b in zip(ours, theirs, strict=True)]
                for case, theirs in rivals.items()
            }
            least_flattering = min if counts_better else max
            rival = least_flattering(ratios, key=lambda case: statistics.median(ratios[case]))
            values = ratios[rival]
        values = sorted(values)
        value, quarter = statistics.median(values), len(values) // 4
        absent = tuple(case for case in target.against if case not in rivals)
        met = RELATIONS[target.relation](value, target.bound)
        return Verdict(value, (values[quarter], values[-1 - quarter]), rival, absent, met)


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
            if (verdict := measured.judge(target))
        ],
        "points": {point.title: asdict(measured) for point, measured in points},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(path.name + ".part")
    unfinished.write_text(json.dumps(document) + "\n")
    unfinished.replace(path)
