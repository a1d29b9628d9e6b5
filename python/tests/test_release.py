"""Release 0.1.0, built from git's history, against today's package."""

import json
import os
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from release_peer import parameters
from support import FREE_THREADED, PROJECT, run

# The first test builds the release.
pytestmark = pytest.mark.timeout(600)

PEER = Path(__file__).with_name("release_peer.py")
NO_HISTORY = 77
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# The size of a batch changes no result, and the pool now chooses it.
HARMLESS = {"Pool.map: the default of chunksize was 1"}


@pytest.fixture(scope="module")
def peer():
    """`peer(version, *arguments)` runs release_peer.py with "released" or "today", and returns its output."""
    if FREE_THREADED:
        pytest.skip("NOT RUN: the release's wheel needs a Python with a GIL")
    built = subprocess.run([PROJECT / "scripts/released", "python"], capture_output=True, text=True)
    if built.returncode == NO_HISTORY:
        pytest.skip(built.stderr)
    assert built.returncode == 0, built.stderr
    package = built.stdout.strip()

    def peer(version, *arguments):
        setting = [f"PYTHONPATH={package}"] if version == "released" else []
        return run("env", *setting, sys.executable, PEER, *arguments).stdout

    assert peer("released", "whereabouts").startswith(package)
    assert not peer("today", "whereabouts").startswith(package)
    return peer


def breaks(old, new):
    """Why a call that fits the parameters `old` may not fit `new`, or mean something else there."""
    by_name = {name: (name, kind, default) for name, kind, default in new if kind in NAMED}
    by_position = [each for each in new if each[1] in POSITIONAL]
    kept = set()
    for position, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            same = next((each for each in new if each[1] == kind), None)
            if kind == "VAR_POSITIONAL" and len(by_position) > position:
                same = None
        elif kind == "KEYWORD_ONLY":
            same = by_name.get(name)
        else:
            same = by_position[position] if position < len(by_position) else None
            if kind in NAMED and (same is None or same[0] != name or same[1] not in NAMED):
                same = None
        if same is None:
            yield f"{name} has gone or moved"
            continue
        kept.add(same[0])
        if default is not None and same[2] != default:
            yield f"the default of {name} was {default}"
    for name, kind, default in new:
        if name not in kept and default is None and kind not in VARIADIC:
            yield f"{name} is required"


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, more=0, *, c=2, other=None: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=0, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, required: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_comparison_of_signatures_tells_a_break(new, compatible):
    assert (list(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(new))) == []) == compatible


def test_the_releases_names_and_signatures_remain(peer):
    released, today = (json.loads(peer(version, "describe")) for version in ("released", "today"))
    assert [name for name in released if name not in today] == []
    faults = []
    for name, old in released.items():
        new = today[name]
        faults += [f"{name} is no longer a {base}" for base in old["bases"] if base not in new["bases"]]
        if old["parameters"] is not None and new["parameters"] is None:
            faults.append(f"{name} has no signature")
        elif old["parameters"] is not None:
            faults += [f"{name}: {why}" for why in breaks(old["parameters"], new["parameters"])]
    assert [fault for fault in faults if fault not in HARMLESS] == []


@pytest.mark.parametrize(("writer", "reader"), [("released", "today"), ("today", "released")])
def test_stored_arrays_and_dicts_open_whole(peer, tmp_path, writer, reader):
    peer(writer, "store", tmp_path)
    peer(reader, "load", tmp_path)


@pytest.mark.parametrize(("listener", "client"), [("released", "today"), ("today", "released")])
def test_objects_arrays_pipes_locks_and_queues_cross(peer, tmp_path, monkeypatch, listener, client):
    monkeypatch.setenv("SHMPIPE_DIR", os.fspath(tmp_path))
    address = f"shmpipe-test-{uuid.uuid4()}"
    with ThreadPoolExecutor() as threads:
        sides = [
            threads.submit(peer, listener, "listen", address, "lead"),
            threads.submit(peer, client, "connect", address, "follow"),
        ]
    assert [str(side.exception()) for side in sides if side.exception()] == []
