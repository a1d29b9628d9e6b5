"""The pictures of round trips. They have no background, and colours that read on white and on black."""

import math
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from .build import warn
from .catalog import POINTS, size_text
from .report import duration_text
from .results import Measured, Results
from .verdicts import summary

INK = "#7b838d"
# Name, colour, marker.
LOOKS = {
    "shmpipe": ("shmpipe", "#e8590c", "o"),
    "shmpipe-reactor": ("shmpipe, callbacks", "#c98a00", "o"),
    "iceoryx2": ("iceoryx2, spinning", "#2f81f7", "s"),
    "tensorpipe": ("TensorPipe", "#a371f7", "D"),
    "shmipc": ("shmipc", "#2da44e", "^"),
    "iceoryx2-sleeping": ("iceoryx2, sleeping", "#1b9aaa", "s"),
    "unix": ("Unix socket", INK, "v"),
    "tcp": ("TCP", "#a9795a", "P"),
    "ipc-channel": ("ipc-channel", "#db61a2", "X"),
}
STYLE = Path(__file__).with_name("plots.mplstyle")


def _median(measured: Measured, case: str, figure: str) -> float | None:
    found = summary(measured.cases, case, figure)
    return found.value if found else None


def _latency_axes(title: str, x_label: str) -> Axes:
    axes = Figure(figsize=(8.4, 4.6), layout="constrained").add_subplot()
    axes.set(title=title, xlabel=x_label, ylabel="median round trip (lower is better)", yscale="log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: duration_text(value)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid()
    axes.figure.supxlabel("Round trips are from rounds in which the two cores shared a cache.", fontsize=9)
    return axes


def _plot(axes: Axes, case: str, xs: list[float], ys: list[float]) -> None:
    name, colour, marker = LOOKS[case]
    ours = case.startswith("shmpipe")
    axes.plot(
        xs,
        ys,
        label=name,
        color=colour,
        marker=marker,
        markerfacecolor=colour if ours or len(xs) > 1 else "none",
        markeredgewidth=1.4,
        markersize=9 if len(xs) == 1 else 5,
        linewidth=0 if len(xs) == 1 else 2.8 if case == "shmpipe" else 1.3,
        zorder=3 + ours + (case == "shmpipe"),
        clip_on=False,
    )


def _draw_floor(axes: Axes, results: Results) -> None:
    small = results.get("small, 8 B")
    if small and (floor := _median(small, "floor", "p50_ns")):
        axes.axhline(floor, color=INK, linestyle=":", label="floor: a cache line")


def _against_size(results: Results) -> Axes | None:
    rows = ("small", "copied", "huge")
    sizes = {
        point.size: results[point.title] for point in POINTS if point.row in rows and point.title in results
    }
    if len(sizes) < 2:
        return None
    axes = _latency_axes("Round trip between two processes, copied in and out", "message size")
    axes.set_xscale("log", base=2)
    axes.set_xticks(list(sizes), [size_text(size) for size in sizes])
    for case in LOOKS:
        line = {size: time for size, measured in sizes.items() if (time := _median(measured, case, "p50_ns"))}
        if line:
            _plot(axes, case, list(line), list(line.values()))
    return axes


def _against_idle_cpu(results: Results) -> Axes | None:
    small, idle = results.get("small, 8 B"), results.get("idle, 8 B")
    if not small or not idle:
        return None
    axes = _latency_axes("Speed when busy, cost when idle (8 B messages)", "share of a core used while idle")
    # Linear near zero, where a logarithm has no place for those that use nothing.
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.7)
    axes.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1%", "1%", "10%", "100%"])
    axes.set_xlim(-0.02, 150)
    for case in LOOKS:
        cpu, time = _median(idle, case, "cpu_percent"), _median(small, case, "p50_ns")
        if cpu is not None and time is not None:
            _plot(axes, case, [cpu], [time])
    return axes


def save(axes: Axes, path: Path) -> None:
    assert isinstance(axes.figure, Figure)
    path.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})
    print(f"drew {path}")


def draw(results: Results, directory: Path) -> None:
    pictures = (
        ("latency-size.svg", _against_size, "small, copied and huge"),
        ("latency-idle-cpu.svg", _against_idle_cpu, "small and idle"),
    )
    with matplotlib.rc_context(fname=STYLE):
        for name, picture, rows in pictures:
            axes = picture(results)
            if axes is None:
                warn(f"{name} is not drawn: it needs the rows {rows}")
                continue
            _draw_floor(axes, results)
            low, high = (math.log10(limit) for limit in axes.dataLim.intervaly)
            axes.set_ylim(10 ** math.floor(low), 10 ** (high + 0.3))
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelcolor="linecolor")
            save(axes, directory / name)
