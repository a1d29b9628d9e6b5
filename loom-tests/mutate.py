#!/usr/bin/env python3
"""Shows that the loom models can fail.

Weakens each ordering and removes each fence in src/ring, src/reactor and src/broadcast/ring, one at a time,
and names a model that then fails. A change that no model catches needs a row in the "Survivors" table of
docs/verification.md; a missing row or a needless one fails this script.

It works on a temporary copy, and compiles that once: each ordering there asks an environment variable
whether it is the one to be weakened.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
MUTATED = ["src/ring", "src/reactor", "src/broadcast/ring"]
MODELS = Path("loom-tests/tests/transport/main.rs")
REASONS = Path("docs/verification.md")
SECONDS_PER_MODEL = 300

ORDERING = re.compile(r"\bfence\((?:\w+::)*(\w+)\)|\b(?:\w+::)*(Acquire|Release|AcqRel|SeqCst)\b")
WEAKER = {
    "Acquire": ["Relaxed"],
    "Release": ["Relaxed"],
    "AcqRel": ["Acquire", "Release"],
    "SeqCst": ["Relaxed"],
}
WEAKER_FENCES = {"SeqCst": ["AcqRel"], "AcqRel": ["Acquire", "Release"]}
REMOVED = "removed"

# A fence that is given Relaxed stands for one that is removed.
SWITCH = """
mod mutant {
    pub use std::sync::atomic::Ordering::{self, *};
    use std::sync::{LazyLock, Mutex};

    static CHOSEN: LazyLock<Option<usize>> = LazyLock::new(|| std::env::var("MUTANT").ok()?.parse().ok());
    static REACHED: Mutex<u128> = Mutex::new(0);

    pub fn pick(shipped: Ordering, mutants: &[(usize, Ordering)]) -> Ordering {
        let mut reached = REACHED.lock().unwrap();
        for &(number, weaker) in mutants {
            if *CHOSEN == Some(number) {
                return weaker;
            }
            if *reached & 1 << number == 0 {
                *reached |= 1 << number;
                eprintln!("reached mutant {number}");
            }
        }
        shipped
    }

    pub fn fence(order: Ordering) {
        if order != Relaxed {
            crate::sys::shim::fence(order);
        }
    }
}
"""


@dataclass(frozen=True)
class Mutant:
    """One weakened ordering. Its place names no line, so that the docs outlast an edit."""

    number: int
    place: str
    change: str


@dataclass(frozen=True)
class Model:
    """A model as it ran on the shipped orderings."""

    name: str
    seconds: float
    reached: frozenset[int]


def plant(path: Path, mutants: list[Mutant]) -> None:
    """Puts a switch at each ordering in the file, and adds its mutants to the list."""
    source = path.read_text()
    code = re.sub(r"//.*|^ *(?:pub\S* )?use [^;]*;", lambda m: " " * len(m[0]), source, flags=re.MULTILINE)
    seen: Counter[tuple[str, str]] = Counter()
    pieces, end = [], 0
    for site in ORDERING.finditer(code):
        is_fence, shipped = site[1] is not None, site[1] or site[2]
        function = re.findall(r"\bfn (\w+)", code[: site.start()])[-1]
        what = f"fence({shipped})" if is_fence else shipped
        seen[function, what] += 1
        if seen[function, what] > 1:
            what += f" no. {seen[function, what]}"
        choices = []
        for weaker in [REMOVED, *WEAKER_FENCES.get(shipped, [])] if is_fence else WEAKER[shipped]:
            change = f"{what} {weaker}" if weaker == REMOVED else f"{what} to {weaker}"
            choices.append(f"({len(mutants)}, crate::mutant::{weaker.replace(REMOVED, 'Relaxed')})")
            mutants.append(Mutant(len(mutants), f"{path.stem}::{function}", change))
        switch = f"crate::mutant::pick(crate::mutant::{shipped}, &[{', '.join(choices)}])"
        pieces += [source[end : site.start()], f"crate::mutant::fence({switch})" if is_fence else switch]
        end = site.end()
    path.write_text("".join(pieces) + source[end:])


def build(copy: Path) -> tuple[Path, list[Mutant]]:
    """Copies the models with their source, plants every mutant, and compiles them."""
    for folder in ["src", "loom-tests"]:
        shutil.copytree(ROOT / folder, copy / folder, dirs_exist_ok=True)
    shutil.copy(ROOT / "Cargo.lock", copy)
    tables = re.split(r"^(?=\[)", (ROOT / "Cargo.toml").read_text(), flags=re.MULTILINE)
    shared = [table for table in tables if table.startswith(("[workspace.", "[profile."))]
    (copy / "Cargo.toml").write_text(
        '[workspace]\nresolver = "3"\nmembers = ["loom-tests"]\n' + "".join(shared)
    )

    mutants: list[Mutant] = []
    for path in sorted(path for folder in MUTATED for path in (copy / folder).rglob("*.rs")):
        plant(path, mutants)
    with (copy / MODELS).open("a") as models:
        models.write(SWITCH)

    command = ["cargo", "test", "--no-run", "--test", MODELS.parent.name, "--message-format=json"]
    built = subprocess.run(
        [*command, "--target-dir", str(TARGET)], cwd=copy, stdout=subprocess.PIPE, text=True, check=False
    )
    messages = [json.loads(line) for line in built.stdout.splitlines()]
    if built.returncode != 0:
        sys.exit("".join(message["message"]["rendered"] for message in messages if "message" in message))
    return Path(next(message["executable"] for message in messages if message.get("executable"))), mutants


def run(binary: Path, model: str, mutant: Mutant | None) -> subprocess.CompletedProcess[str]:
    """Runs one model in a process of its own, since a failing one may abort."""
    chosen = {"MUTANT": str(mutant.number) if mutant else "", "RUST_BACKTRACE": "0"}
    return subprocess.run(
        [binary, "--exact", model, "--nocapture"],
        env=os.environ | chosen,
        capture_output=True,
        text=True,
        timeout=SECONDS_PER_MODEL,
        check=False,
    )


def survey(binary: Path) -> list[Model]:
    """Checks that every model passes as shipped, and returns them with the quickest first."""
    listing = subprocess.run([binary, "--list"], capture_output=True, text=True, check=True).stdout
    models = []
    for name in re.findall(r"^(\S+): test$", listing, flags=re.MULTILINE):
        start = time.monotonic()
        outcome = run(binary, name, None)
        if outcome.returncode != 0:
            sys.exit(f"{name} fails with nothing weakened:\n{outcome.stderr}")
        reached = frozenset(map(int, re.findall(r"reached mutant (\d+)", outcome.stderr)))
        models.append(Model(name, time.monotonic() - start, reached))
    return sorted(models, key=lambda model: model.seconds)


def catcher(binary: Path, models: list[Model], mutant: Mutant) -> str | None:
    """The quickest model that fails with the mutant, and how it fails."""
    for model in models:
        if mutant.number in model.reached and (outcome := run(binary, model.name, mutant)).returncode != 0:
            symptoms = {"deadlock": "lost wake-up", "Causality violation": "data race"}
            how = next((text for sign, text in symptoms.items() if sign in outcome.stderr), "assertion")
            return f"`{model.name}` | {how}"
    return None


def explained_survivors() -> set[tuple[str, str]]:
    """The places and changes for which the docs give a reason."""
    section = (ROOT / REASONS).read_text().partition("# Survivors\n")[2].partition("\n#")[0]
    return set(re.findall(r"^\| `(\S+)` \| (.+?) \| \S.* \|$", section, flags=re.MULTILINE))


def main() -> None:
    """Prints a row for each mutant, and fails unless the docs explain exactly the survivors."""
    survivors = set()
    # Always the same place, so that each build replaces the last one.
    copy = TARGET / "mutants"
    try:
        binary, mutants = build(copy)
    finally:
        shutil.rmtree(copy, ignore_errors=True)
    models = survey(binary)
    print("| place | change | caught by | as |\n|---|---|---|---|")
    for mutant in mutants:
        caught = catcher(binary, models, mutant)
        if caught is None:
            survivors.add((mutant.place, mutant.change))
        print(f"| `{mutant.place}` | {mutant.change} | {caught or 'survives |'} |", flush=True)
    print(f"\n{len(mutants) - len(survivors)} of {len(mutants)} caught")

    explained = explained_survivors()
    faults = [f"{': '.join(key)} survives, and {REASONS} gives no reason" for key in survivors - explained]
    faults += [f"{': '.join(key)} is no survivor; take it out of {REASONS}" for key in explained - survivors]
    if faults:
        sys.exit("\n".join(sorted(faults)))


if __name__ == "__main__":
    main()
