"""Figures and targets as Markdown tables, aligned for a terminal."""

from collections.abc import Sequence

from .catalog import KIB, Point, Target
from .results import Measured, Results, Verdict

HEADINGS = {
    "one_way_ns": "one way",
    "p50_ns": "round trip",
    "p99_ns": "p99",
    "per_second": "rate",
    "cpu_percent": "CPU",
    "bytes_per_connection": "memory per connection",
}


def _scaled(value: float, *units: tuple[float, str]) -> str:
    scale, name = next((unit for unit in units if value >= unit[0]), units[-1])
    return f"{value / scale:.0f} {name}" if value / scale >= 100 else f"{value / scale:.3g} {name}"


def duration_text(nanoseconds: float) -> str:
    return _scaled(nanoseconds, (1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1, "ns"))


def _figure_text(figure: str, value: float | None) -> str:
    if value is None:
        return ""
    if figure == "per_second":
        return _scaled(value, (1e6, "M/s"), (1e3, "k/s"), (1, "/s"))
    if figure == "cpu_percent":
        return f"{value:.2f}%"
    if figure == "bytes_per_connection":
        return f"{value / KIB:.1f} KiB"
    return duration_text(value)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def figures(point: Point, measured: Measured) -> str:
    shown = [figure for figure in HEADINGS if any(measured.series(case, figure) for case in measured.cases)]
    rows = [
        [case, *(_figure_text(figure, measured.median(case, figure)) for figure in shown)]
        for case in measured.cases
    ]
    rounds = max(map(len, measured.cases.values()), default=0)
    table = _table([point.title, *(HEADINGS[figure] for figure in shown)], rows)
    failures = "".join(f"{case} FAILED: {why}\n" for case, why in measured.failures.items())
    stolen = f"the host took {measured.stolen_percent:.0f}% of the CPUs' time"
    return f"{table}\nMedians of {rounds} rounds at commit {measured.commit}; {stolen}.\n{failures}"


def _number_text(target: Target, value: float) -> str:
    return f"{value:.2f}×" if target.against else _figure_text(target.figure, value)


def _target_text(target: Target) -> str:
    if not target.against:
        return f"{target.relation} {_figure_text(target.figure, target.bound)}"
    rival = target.against[0] if len(target.against) == 1 else "the best peer"
    sense = "as fast as" if target.relation in ("at least", "above") else "that of"
    return f"{target.relation} {target.bound:g}× {sense} {rival}"


def _verdict_cells(target: Target, verdict: Verdict) -> list[str]:
    rival = f" ({verdict.rival})" if len(target.against) > 1 else ""
    outcome = "met" if verdict.met else "MISSED"
    if verdict.absent:
        outcome += f" (peers not run: {len(verdict.absent)})"
    quartiles = " to ".join(_number_text(target, value) for value in verdict.quartiles)
    return [_number_text(target, verdict.value) + rival, quartiles, outcome]


def targets(points: Sequence[Point], results: Results) -> str:
    rows = []
    for point in points:
        for target in point.targets:
            verdict = results[point.title].judge(target) if point.title in results else None
            cells = _verdict_cells(target, verdict) if verdict else ["", "", "NOT MEASURED"]
            rows.append([point.title, target.case, HEADINGS[target.figure], _target_text(target), *cells])
    return _table(["work", "case", "figure", "target", "measured", "quartiles", "verdict"], rows)
