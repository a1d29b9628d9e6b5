"""From rounds to one figure for each case, and one verdict for each target.

A host moves virtual CPUs about, and shared memory costs several times more between cores that share no
cache. So busy measurements time a cache line's round trip before and after. Ratios are taken between
measurements at a like distance, and each kind of distance is summed up apart.
"""

import operator
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .catalog import Target

FAR_NS = 300
STALLED_NS = 10_000
ALIKE = 1.4
RELATIONS = {"at least": operator.ge, "above": operator.gt, "at most": operator.le, "under": operator.lt}

Figures = dict[str, float]
# For each case, its figures round by round.
Rounds = dict[str, list[Figures]]
Distance = Literal["near", "far", "stalled", "moved"]


def _lines(figure: str, *measurements: Figures) -> list[float]:
    """The cache line's times that bear on `figure`."""
    names = () if figure == "bytes_per_connection" else ("line_before_ns", "line_after_ns")
    return [each[name] for each in measurements for name in names if name in each]


def distance(figure: str, *measurements: Figures) -> Distance:
    lines = _lines(figure, *measurements)
    if max(lines, default=0) < FAR_NS:
        return "near"
    if max(lines) >= STALLED_NS:
        return "stalled"
    return "far" if min(lines) >= FAR_NS else "moved"


@dataclass(frozen=True)
class Summary:
    """The median of the near samples, or of all if none was near; and the medians at each distance."""

    value: float
    quartiles: tuple[float, float]
    medians: dict[Distance, float]
    counts: dict[Distance, int]

    @classmethod
    def of(cls, samples: Sequence[tuple[Distance, float]]) -> "Summary":
        groups: dict[Distance, list[float]] = {}
        for kind, value in samples:
            groups.setdefault(kind, []).append(value)
        values = sorted(groups.get("near") or (value for _, value in samples))
        quarter = len(values) // 4
        return cls(
            statistics.median(values),
            (values[quarter], values[-1 - quarter]),
            {kind: statistics.median(group) for kind, group in groups.items()},
            {kind: len(group) for kind, group in groups.items()},
        )


@dataclass(frozen=True)
class Verdict:
    """How a target stands against whichever rival is closest: near, far, and whatever the distance."""

    summary: Summary
    rival: str | None
    far: float | None
    all_rounds: float | None
    met: bool
    met_far: bool | None
    not_compared: tuple[str, ...]


def summary(rounds: Rounds, case: str, figure: str) -> Summary | None:
    samples = [(distance(figure, each), each[figure]) for each in rounds.get(case, []) if figure in each]
    return Summary.of(samples) if samples else None


def _ratio(target: Target, ours: Figures, theirs: Figures) -> tuple[Distance, float]:
    ratio = ours[target.figure] / theirs[target.figure]
    ours_on_top = target.counts_better == (target.figure == "per_second")
    return distance(target.figure, ours, theirs), ratio if ours_on_top else 1 / ratio


def _like_for_like(
    target: Target, ours: list[Figures], theirs: list[Figures]
) -> list[tuple[Distance, float]]:
    """Sets each of our rounds against the rival's closest in time among those at a like distance."""
    ratios = []
    for number, own in enumerate(ours):
        for _, other in sorted(enumerate(theirs), key=lambda turn: abs(turn[0] - number)):
            lines = _lines(target.figure, own, other)
            if not lines or max(lines) <= ALIKE * min(lines):
                ratios.append(_ratio(target, own, other))
                break
    return ratios


def judge(rounds: Rounds, target: Target) -> Verdict | None:
    """None where the case, or every rival, was not measured."""
    own = summary(rounds, target.case, target.figure)
    rivals = [rival for rival in target.against if rival in rounds]
    if own is None or (target.against and not rivals):
        return None
    holds = RELATIONS[target.relation]
    if not rivals:
        return Verdict(own, None, None, None, holds(own.value, target.bound), None, ())

    ours = rounds[target.case]
    against, plain = {}, []
    for rival in rivals:
        same_round = [_ratio(target, *turns) for turns in zip(ours, rounds[rival], strict=False)]
        against[rival] = Summary.of(_like_for_like(target, ours, rounds[rival]) or same_round)
        plain.append(statistics.median(ratio for _, ratio in same_round))
    least_flattering = min if target.counts_better else max
    near = {rival: each for rival, each in against.items() if "near" in each.medians} or against
    closest = least_flattering(near, key=lambda rival: near[rival].value)
    fars = [each.medians["far"] for each in against.values() if "far" in each.medians]
    far = least_flattering(fars) if fars else None
    return Verdict(
        summary=near[closest],
        rival=closest,
        far=far,
        all_rounds=least_flattering(plain),
        met=holds(near[closest].value, target.bound),
        met_far=None if far is None else holds(far, target.bound),
        not_compared=tuple(rival for rival in target.against if rival not in near),
    )
