"""Compares shmpipe with its peers and with the hardware's floor, between pinned processes.

With no option it builds and measures everything, and draws the pictures. Each measured point replaces
the same point in the JSON file and leaves the others, so separate runs add up. The exit status is 1
if a driver failed; a missed target is only reported.
"""

import argparse
import re
import shlex
import signal
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from . import build, report, results, rounds
from .catalog import CASES, KIB, MIB, POINTS, ROWS, Point


def _names_from(known: Collection[str]) -> Callable[[str], set[str]]:
    def names(text: str) -> set[str]:
        found = set()
        for pattern in text.split(","):
            matches = {name for name in known if fnmatchcase(name, pattern)}
            if not matches:
                raise argparse.ArgumentTypeError(f"{pattern!r} is none of {', '.join(known)}")
            found |= matches
        return found

    return names


def _sizes(text: str) -> set[int]:
    found = set()
    for size in text.split(","):
        match = re.fullmatch(r"(\d+) ?([km]?)i?b?", size.lower())
        if not match:
            raise argparse.ArgumentTypeError(f"{size!r} is not a size such as 8, 4K or 1M")
        found.add(int(match[1]) * {"": 1, "k": KIB, "m": MIB}[match[2]])
    return found


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return int(text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/compare/run", description=__doc__)
    add = parser.add_argument
    add("--rows", type=_names_from(ROWS), help=f"with commas and wildcards, from: {', '.join(ROWS)}")
    add("--cases", type=_names_from(CASES), help=f"likewise, from: {', '.join(CASES)}")
    add("--sizes", type=_sizes, help="only the points of these sizes, such as 8,4K,1M")
    add("--rounds", type=_count, help="turns that each case takes (default: by row)")
    add("--budget-ms", type=_count, help="length of one measurement (default: by row)")
    add("--json", type=Path, default=build.TARGET / "results.json", help="results file (%(default)s)")
    add("--svg", type=Path, metavar="DIRECTORY", help="draw here (a whole run: beside the results file)")
    step = parser.add_mutually_exclusive_group().add_argument
    step("--build-only", action="store_true", help="build the drivers, and measure nothing")
    step("--no-build", action="store_true", help="measure the drivers as they were last built")
    step("--report", action="store_true", help="print what the results file holds, and measure nothing")
    step("--commands", action="store_true", help="print each driver's command, to run under a profiler")
    step("--loads", type=Path, metavar="FILE", help="only draw the output of `shmpipe bench --load --json`")
    return parser.parse_args()


def _keeping(points: list[Point], cases: Collection[str]) -> list[Point]:
    narrowed = (replace(point, cases=tuple(c for c in point.cases if c in cases)) for point in points)
    return [point for point in narrowed if point.cases]


def _chosen(args: argparse.Namespace) -> list[Point]:
    points = [
        replace(point, rounds=args.rounds or point.rounds, budget_ms=args.budget_ms or point.budget_ms)
        for point in POINTS
        if point.row in (args.rows or ROWS) and point.size in (args.sizes or {point.size})
    ]
    return _keeping(points, args.cases or CASES)


def main() -> int:
    # As an exception, so that drivers are ended and their files removed.
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    args = _arguments()
    if args.loads:
        from . import load_plot  # Slow to import.

        load_plot.draw(args.loads, args.svg or args.loads.parent)
        return 0
    points = _chosen(args)
    if not points:
        sys.exit("no measurement has those rows, cases and sizes together")
    if args.commands:
        for point in points:
            for case in point.cases:
                print(f"{shlex.join(rounds.command(point, case))}  # {case}: {point.title}")
        return 0

    known = results.load(args.json)
    if args.report:
        for point in points:
            if point.title in known:
                print(report.figures(point, known[point.title]))
        shown = known
    else:
        wanted = {CASES[case].driver for point in points for case in point.cases}
        drivers = build.already_built(wanted) if args.no_build else build.build(wanted)
        if args.build_only:
            return 0
        shown = {}
        for point in _keeping(points, [name for name, case in CASES.items() if case.driver in drivers]):
            known[point.title] = shown[point.title] = rounds.measure(point)
            results.save(args.json, known)
            print(report.figures(point, shown[point.title]), flush=True)
    print(report.targets(points, shown))

    whole_run = not (args.rows or args.cases or args.sizes or args.report)
    if args.svg or whole_run:
        from . import plots  # Slow to import, and most runs draw nothing.

        plots.draw(known, args.svg or args.json.parent)
    return int(not args.report and any(measured.failures for measured in shown.values()))


sys.exit(main())
