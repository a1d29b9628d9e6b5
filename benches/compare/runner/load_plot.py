"""The picture of a service's loads beside a Unix socket, from the output of `shmpipe bench --load --json`."""

import json
import statistics
import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from .plots import INK, LOOKS, STYLE, save

FIGURES = {
    "added_us": "time added",
    "mean_us": "mean",
    "p99_us": "p99",
    "cpu_us": "CPU time",
    "p50_us": "time",
    "until_error_us": "until the error",
}


def _speeds(path: Path) -> dict[str, list[float]]:
    """Each row's speeds against the socket, one for each run in the file."""
    speeds: dict[str, list[float]] = {}
    try:
        for row in map(json.loads, path.read_text().splitlines()):
            if row["figure"] in FIGURES:
                label = f"{row['title']}: {FIGURES[row['figure']]}"
                speeds.setdefault(label, []).append(float(row["speed_against_unix"]))
    except (OSError, ValueError, KeyError, TypeError) as error:
        sys.exit(f"{path} is not the output of `shmpipe bench --load --json`: {error!r}")
    return speeds or sys.exit(f"{path} has no timed load")


def draw(path: Path, directory: Path) -> None:
    speeds = _speeds(path)
    with matplotlib.rc_context(fname=STYLE):
        axes = Figure(figsize=(8.4, 1.2 + 0.25 * len(speeds)), layout="constrained").add_subplot()
        axes.set(xscale="log", xlabel="speed against a Unix socket (further right is better)")
        axes.figure.suptitle("A service's loads: 64-byte calls on two cores, nothing pinned or tuned")
        for row, runs in enumerate(speeds.values()):
            speed = statistics.median(runs)
            colour = LOOKS["shmpipe" if speed >= 1 else "unix"][1]
            axes.barh(row, speed - 1, left=1, height=0.65, color=colour)
            axes.hlines(row, min(runs), max(runs), color=INK, linewidth=1)
            text = f"{speed:.0f}x" if speed >= 10 else f"{speed:.{1 if speed >= 1 else 2}f}x"
            axes.text(max(1, *runs) * 1.1, row, text, va="center", fontsize=9)
        axes.axvline(1, color=INK, linewidth=1)
        axes.set_yticks(range(len(speeds)), list(speeds), fontsize=9)
        axes.set_ylim(len(speeds) - 0.4, -0.6)
        axes.set_xlim(0.1, 2 * max(max(runs) for runs in speeds.values()))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}x"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(axis="x")
        save(axes, directory / "service-loads.svg")
