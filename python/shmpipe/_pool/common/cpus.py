"""How many CPUs this process may use."""

import math
import operator
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath


def cpu_set(cpus: Iterable[int] | None, argument: str) -> frozenset[int]:
    """`cpus`, checked, or by default this process's affinity."""
    chosen = frozenset(os.sched_getaffinity(0) if cpus is None else map(operator.index, cpus))
    if not chosen or min(chosen) < 0:
        raise ValueError(f"{argument} must list at least one CPU, numbered from 0")
    return chosen


def pin(cpus: frozenset[int]) -> None:
    try:
        os.sched_setaffinity(0, cpus)
    except OSError as error:
        raise ValueError(f"cannot run on the CPUs {sorted(cpus)}: none of them is available") from error


def default_workers(cpus: frozenset[int], process: Path = Path("/proc/self")) -> int:
    """One worker for each of `cpus`, but no more than any cgroup's quota can keep busy."""
    try:
        quotas = [quota for group in _cgroups(process) if (quota := _quota(group))]
    except OSError:
        quotas = []
    return min([len(cpus), *map(math.ceil, quotas)])


def _cgroups(process: Path) -> Iterator[Path]:
    """The directories of the process's CPU cgroups and of their ancestors, in either version."""
    memberships = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            memberships["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        mount, _, source = line.partition(" - ")
        root, point = map(_unescape, mount.split(" ")[3:5])
        member = memberships.get(source.split(" ")[0])
        if member is not None:
            below = member.relative_to(root) if member.is_relative_to(root) else PurePosixPath()
            yield from (Path(point, part) for part in (below, *below.parents))


def _quota(group: Path) -> float | None:
    """In CPUs."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return quota / period
    return None


def _lines(path: Path) -> list[str]:
    return [os.fsdecode(line) for line in path.read_bytes().splitlines()]


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)
