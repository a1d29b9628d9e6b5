"""What is compared: the cases, the work that they are given, and shmpipe's targets."""

from dataclasses import dataclass, field
from typing import Literal

KIB = 1 << 10
MIB = 1 << 20

Options = dict[str, int | str]


@dataclass(frozen=True)
class Case:
    """A transport, set up in one way."""

    driver: str
    mode: str
    options: Options = field(default_factory=dict)


# How many messages may wait for each of iceoryx2's subscribers. The best for a size counts.
QUEUES = (8, 32, 256)

CASES = {
    "floor": Case("floor", "line"),
    "bare-ring": Case("floor", "ring"),
    "shmpipe": Case("shmpipe-driver", "blocking"),
    "shmpipe-reactor": Case("shmpipe-driver", "reactor"),
    "shmpipe-batches": Case("shmpipe-driver", "blocking", {"batch": 64}),
    "shmpipe-in-place": Case("shmpipe-driver", "blocking", {"in-place": "true"}),
    "shmpipe-1000": Case("shmpipe-driver", "reactor", {"connections": 1_000}),
    "shmpipe-10000": Case("shmpipe-driver", "reactor", {"connections": 10_000}),
    "shmpipe-blocking-1000": Case("shmpipe-driver", "blocking", {"connections": 1_000}),
    "shmpipe-broadcast": Case("shmpipe-driver", "broadcast"),
    "shmpipe-connections": Case("shmpipe-driver", "connections"),
    "tensorpipe": Case("tensorpipe-driver", "shm"),
    "iceoryx2": Case("iceoryx2", "spinning"),
    "iceoryx2-sleeping": Case("iceoryx2", "sleeping"),
    "iceoryx2-loaned": Case("iceoryx2", "spinning", {"in-place": "true"}),
    **{f"iceoryx2-queue-{most}": Case("iceoryx2", "fan-out-yielding", {"queue": most}) for most in QUEUES},
    "iceoryx2-queue-pinned": Case("iceoryx2", "fan-out-yielding", {"queue": 32, "placement": "apart"}),
    "iceoryx2-queue-sleeping": Case("iceoryx2", "fan-out-sleeping", {"queue": 256}),
    "shmipc": Case("shmipc", "eventfd"),
    "ipc-channel": Case("ipc-channel", "bytes"),
    "unix": Case("sockets", "unix"),
    "tcp": Case("sockets", "tcp"),
}

OURS = ("shmpipe", "shmpipe-reactor")
PEERS = ("iceoryx2", "tensorpipe", "unix", "tcp", "shmipc", "ipc-channel", "iceoryx2-sleeping")


@dataclass(frozen=True)
class Target:
    """A bound on a case's figure, or on its ratio to the closest rival in `against`.

    `at least` and `above` count how many times better the case is; `at most` and `under`, how many
    times worse. With nothing in `against`, the bound is on the figure itself.
    """

    case: str
    figure: str
    relation: Literal["at least", "above", "at most", "under"]
    bound: float
    against: tuple[str, ...] = ()

    @property
    def counts_better(self) -> bool:
        return self.relation in ("at least", "above")


@dataclass(frozen=True)
class Point:
    """One piece of work, which its cases do in turn, round after round."""

    row: str
    workload: str
    size: int
    cases: tuple[str, ...]
    targets: tuple[Target, ...] = ()
    rounds: int = 31
    budget_ms: int = 10
    options: Options = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.row}, {size_text(self.size)}"


def size_text(size: int) -> str:
    unit, name = next(pair for pair in ((MIB, "MiB"), (KIB, "KiB"), (1, "B")) if size >= pair[0])
    return f"{size // unit} {name}"


def _copied(size: int, has_target: bool = True, rounds: int = 21) -> Point:
    targets = (Target("shmpipe", "p50_ns", "at least", 1.3, PEERS),) if has_target else ()
    return Point("copied" if size <= MIB else "huge", "echo", size, OURS + PEERS, targets, rounds)


def _in_place(size: int) -> Point:
    target = Target("shmpipe-in-place", "p50_ns", "at least", 1, ("iceoryx2-loaned",))
    return Point("in-place", "echo", size, (target.case, *target.against), (target,))


def _crowded(row: str, pairs: int, placement: str, rounds: int, budget_ms: int) -> Point:
    targets = tuple(Target(case, "per_second", "at least", 1, ("unix",)) for case in OURS)
    options: Options = {"pairs": pairs, "placement": placement}
    return Point(row, "echo", 8, (*OURS, "unix"), targets, rounds, budget_ms, options)


def _cpu(row: str, peers: tuple[str, ...], percent: float, budget_ms: int) -> Point:
    targets = tuple(Target(case, "cpu_percent", "under", percent) for case in OURS)
    return Point(row, row, 8, OURS + peers, targets, 3, budget_ms, {"pause-ms": 10})


def _fan_out(size: int, against_connections: float | None = None) -> Point:
    peers = tuple(name for name in CASES if name.startswith("iceoryx2-queue"))
    targets = [Target("shmpipe-broadcast", "per_second", "at least", 1.5, peers)]
    if against_connections:
        rivals = ("shmpipe-connections",)
        targets.append(Target("shmpipe-broadcast", "per_second", "at least", against_connections, rivals))
    cases = ("shmpipe-connections", "shmpipe-broadcast", *peers)
    return Point(
        "broadcast", "fan-out", size, cases, tuple(targets), 21, 30, {"subscribers": 4, "placement": "free"}
    )


# Cases that share a target stand side by side, so that little time passes between them.
POINTS = (
    Point(
        "small",
        "echo",
        8,
        ("shmpipe", "floor", "shmpipe-reactor", *PEERS),
        (
            Target("shmpipe", "p50_ns", "at most", 1.25, ("floor",)),
            Target("shmpipe", "p50_ns", "at least", 3, ("iceoryx2",)),
            Target("shmpipe-reactor", "p50_ns", "at most", 2.2, ("floor",)),
            Target("shmpipe-reactor", "p50_ns", "at least", 6, ("tensorpipe",)),
            *(Target(case, "p99_ns", "above", 1, PEERS) for case in OURS),
        ),
    ),
    _copied(256, has_target=False, rounds=11),
    _copied(4 * KIB),
    _copied(64 * KIB),
    _copied(MIB),
    _copied(8 * MIB, has_target=False, rounds=5),
    _copied(64 * MIB, rounds=7),
    _in_place(4 * KIB),
    _in_place(64 * KIB),
    Point(
        "stream",
        "stream",
        64,
        ("shmpipe", "unix", "shmpipe-batches", "bare-ring"),
        (
            Target("shmpipe", "per_second", "at least", 15, ("unix",)),
            Target("shmpipe-batches", "per_second", "at least", 50, ("unix",)),
        ),
    ),
    Point(
        "stream",
        "stream",
        64 * KIB,
        ("shmpipe", "bare-ring", "unix"),
        (Target("shmpipe", "per_second", "at least", 0.85, ("bare-ring",)),),
    ),
    Point(
        "connections",
        "connections",
        8,
        ("shmpipe-1000", "shmpipe-reactor", "shmpipe-10000"),
        (
            Target("shmpipe-1000", "p50_ns", "at most", 1.2, ("shmpipe-reactor",)),
            Target("shmpipe-10000", "p50_ns", "at most", 1.2, ("shmpipe-reactor",)),
            Target("shmpipe-10000", "bytes_per_connection", "at most", 1.2, ("shmpipe-1000",)),
        ),
    ),
    Point(
        "memory",
        "connections",
        8,
        ("shmpipe-blocking-1000", "shmpipe-1000"),
        tuple(
            Target(case, "bytes_per_connection", "at most", 64 * KIB)
            for case in ("shmpipe-blocking-1000", "shmpipe-1000")
        ),
        rounds=1,
    ),
    _cpu("idle", PEERS, 0.5, budget_ms=250),
    _cpu("trickle", ("unix", "iceoryx2-sleeping"), 2, budget_ms=400),
    Point(
        "silence",
        "silence",
        8,
        ("shmpipe", "unix", "shmpipe-reactor"),
        tuple(Target(case, "one_way_ns", "at most", 1.2, ("unix",)) for case in OURS),
        rounds=21,
        budget_ms=150,
        options={"pause-ms": 50},
    ),
    _crowded("one-core", 1, "together", rounds=15, budget_ms=30),
    _crowded("eight-pairs", 8, "free", rounds=7, budget_ms=80),
    _crowded("eight-pairs-pinned", 8, "apart", rounds=7, budget_ms=80),
    Point(
        "connect",
        "connect",
        8,
        ("shmpipe", "tensorpipe", "shmpipe-reactor", "unix"),
        tuple(Target(case, "p50_ns", "at least", 1, ("tensorpipe",)) for case in OURS),
        rounds=9,
        budget_ms=30,
    ),
    Point(
        "broadcast",
        "echo",
        8,
        ("shmpipe-broadcast", "shmpipe"),
        (Target("shmpipe-broadcast", "p50_ns", "at most", 1.5, ("shmpipe",)),),
    ),
    _fan_out(256),
    _fan_out(64 * KIB, against_connections=2),
    Point(
        "broadcast-idle",
        "fan-out-idle",
        8,
        ("shmpipe-broadcast",),
        (Target("shmpipe-broadcast", "wake_ups", "at most", 0),),
        rounds=1,
        budget_ms=1000,
        options={"subscribers": 100, "placement": "free"},
    ),
)

ROWS = tuple(dict.fromkeys(point.row for point in POINTS))
