"""Figures and targets as Markdown tables, aligned for a terminal."""

from collections.abc import Sequence

from .catalog import KIB, Point, Target
from .results import Measured, Results
from .verdicts import FAR_NS, STALLED_NS, Distance, Summary, Verdict, judge, summary

# Above this share of stolen time, a verdict says more about the host than about the transport.
NOISY_PERCENT = 10
HEADINGS = {
    "one_way_ns": "one way",
    "p50_ns": "round trip",
    "p99_ns": "p99",
    "per_second": "rate",
    "cpu_percent": "CPU",
    "bytes_per_connection": "memory per connection",
    "wake_ups": "wake-ups",
}
LEGEND = f"""\
A cache line's round trip between the two CPUs is timed before and after each busy measurement.
Near: both took under {FAR_NS} ns. Far: both took more. Stalled: one took {STALLED_NS // 1000} µs or more,
as when the host runs both CPUs on one core. Figures and verdicts are from near rounds, unless marked *
for having none. "All rounds" is the median of each round's ratio, whatever the distance.
"""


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
    if figure == "wake_ups":
        return f"{value:.0f}"
    if figure == "cpu_percent":
        return f"{value:.2f}%"
    if figure == "bytes_per_connection":
        return f"{value / KIB:.1f} KiB"
    return duration_text(value)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    # A column with nothing in it is left out.
    columns = [column for column in zip(headings, *rows, strict=True) if any(column[1:]) or not rows]
    headings, *rows = zip(*columns, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines = [headings, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _mark(found: Summary) -> str:
    return "" if "near" in found.medians else "*"


def _figure_cells(measured: Measured, case: str, shown: Sequence[str]) -> list[str]:
    found = {figure: each for figure in shown if (each := summary(measured.cases, case, figure))}
    cells = [
        _figure_text(name, found[name].value) + _mark(found[name]) if name in found else "" for name in shown
    ]
    first = found[shown[0]]
    elsewhere: tuple[Distance, ...] = ("far", "stalled")
    for kind in elsewhere:
        count = first.counts.get(kind)
        cells.append(f"{_figure_text(shown[0], first.medians[kind])} in {count}" if count else "")
    return [case, *cells]


def figures(point: Point, measured: Measured) -> str:
    failures = "".join(f"{case} FAILED at {point.title}: {why}\n" for case, why in measured.failures.items())
    shown = [figure for figure in HEADINGS if any(figure in each[0] for each in measured.cases.values())]
    if not shown:
        return failures
    rows = [_figure_cells(measured, case, shown) for case in measured.cases]
    rounds = min(map(len, measured.cases.values()), default=0)
    table = _table(
        [point.title, *(HEADINGS[figure] for figure in shown), "far rounds", "stalled rounds"], rows
    )
    stolen = f"the host took {measured.stolen_percent:.0f}% of the CPUs' time"
    return f"{table}\nMedians of {rounds} rounds at commit {measured.commit}; {stolen}.\n{failures}"


def _number_text(target: Target, value: float) -> str:
    return f"{value:.2f}×" if target.against else _figure_text(target.figure, value)


def _target_text(target: Target) -> str:
    if not target.against:
        return f"{target.relation} {_figure_text(target.figure, target.bound)}"
    rival = target.against[0] if len(target.against) == 1 else "the best peer"
    sense = "as fast as" if target.counts_better else "that of"
    return f"{target.relation} {target.bound:g}× {sense} {rival}"


def _verdict_cells(target: Target, verdict: Verdict) -> list[str]:
    near = verdict.summary
    value = _number_text(target, near.value) + _mark(near)
    quartiles = " to ".join(_number_text(target, value) for value in near.quartiles)
    outcome = "met" if verdict.met else "MISSED"
    if verdict.met and verdict.met_far is False:
        outcome += ", MISSED far"
    if verdict.not_compared:
        outcome += f"; without {', '.join(verdict.not_compared)}"
    return [
        f"{value} ({verdict.rival})" if len(target.against) > 1 else value,
        f"{quartiles} of {near.counts.get('near', 0)}",
        *("" if each is None else _number_text(target, each) for each in (verdict.far, verdict.all_rounds)),
        outcome,
    ]


def targets(points: Sequence[Point], results: Results) -> str:
    rows = []
    for point in points:
        for target in point.targets:
            verdict = judge(results[point.title].cases, target) if point.title in results else None
            cells = _verdict_cells(target, verdict) if verdict else [*[""] * 4, "NOT MEASURED"]
            if verdict and results[point.title].stolen_percent >= NOISY_PERCENT:
                cells[-1] += " (busy host)"
            rows.append([point.title, target.case, HEADINGS[target.figure], _target_text(target), *cells])
    headings = ["work", "case", "figure", "target", "measured", "quartiles", "far", "all rounds", "verdict"]
    return f"{_table(headings, rows)}\n{LEGEND}"
