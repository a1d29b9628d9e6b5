#!/usr/bin/env python3
"""Fails if files import each other in a circle, or against the layer table of docs/architecture.md.

A name counts as imported from the file that defines it, however many re-exports lie between. Declaring a
module, or re-exporting from it, imports nothing. An import inside a function, or only for types, counts.

    scripts/structure.py [ROOT]
"""

import ast
import graphlib
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path

Graph = dict[Path, set[Path]]
Name = tuple[str, ...]

CRATE_ROOTS = ["src/lib.rs", "src/bin/*/main.rs", "python/src/lib.rs", "c/src/lib.rs"]
PACKAGE = "python/shmpipe"

NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.DOTALL)
TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"(\bpub(?:\([^)]*\))? )?\buse ([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def use_leaves(tree: str) -> Iterator[tuple[str, Name]]:
    """Each name that a Rust `use` brings in, with its path."""
    groups: list[list[str]] = [[]]
    path: list[str] = []
    alias = ""
    for token in [*re.findall(r"\bas\s+\w+|\w+|[{},*]", tree), ","]:
        if token == "{":
            groups.append(groups[-1] + path)
            path = []
        elif token in ",}":
            if path:
                whole = groups[-1] + (path if path != ["self"] else [])
                yield alias or whole[-1], tuple(whole)
            path, alias = [], ""
            if token == "}":
                groups.pop()
        elif re.match(r"as\s", token):
            alias = token.split()[1]
        else:
            path.append(token)


class Crate:
    """The modules of one Rust crate, and what each names."""

    def __init__(self, root: Path) -> None:
        self.files: dict[Name, Path] = {}
        self.aliases: dict[Name, dict[str, Name]] = {}
        self.mentions: dict[Name, list[Name]] = {}
        self.read((), root)

    def read(self, module: Name, file: Path) -> None:
        code = TESTS.sub("", NOT_CODE.sub(" ", file.read_text()))
        rest = re.sub(r"pub\(in [^)]*\)", "", USE.sub("", code))
        uses = [(bool(public), *leaf) for public, tree in USE.findall(code) for leaf in use_leaves(tree)]
        self.files[module] = file
        self.aliases[module] = {name: path for _, name, path in uses}
        used = [path for public, name, path in uses if not public or re.search(rf"\b{name}\b(?!;)", rest)]
        self.mentions[module] = used + [tuple(path.split("::")) for path in PATH.findall(rest)]
        folder = file.parent if file.stem in ("mod", "lib", "main") else file.with_suffix("")
        for child in re.findall(r"\bmod (\w+);", code):
            found = [path for path in (folder / f"{child}.rs", folder / child / "mod.rs") if path.exists()]
            if found:
                self.read((*module, child), found[0])

    def resolve(self, module: Name, path: Name, depth: int = 0) -> tuple[Name, bool] | None:
        """The module that defines `path` as `module` spells it, and whether `path` is that module itself."""
        for index, part in enumerate(path):
            if part in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[part]
            elif (*module, part) in self.files:
                module = (*module, part)
            elif part in self.aliases[module] and depth < 16:
                target = self.resolve(module, self.aliases[module][part], depth + 1)
                if target is None or not target[1]:
                    return target
                module = target[0]
            else:
                return (module, False) if index else None
        return module, True

    def imports(self) -> Graph:
        return {
            self.files[module]: {
                self.files[found[0]] for path in paths if (found := self.resolve(module, path))
            }
            for module, paths in self.mentions.items()
        }


def python_imports(package: Path) -> Graph:
    """What each file of a package imports from it. `__init__.py` passes names on, as a re-export does."""

    def file_of(place: Path) -> Path | None:
        return next(
            (file for file in (place.with_suffix(".py"), place / "__init__.py") if file.exists()), None
        )

    def imported(file: Path) -> Iterator[tuple[str, Path, str]]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = file.parents[node.level - 1] if node.level else package.parent
                place = base.joinpath(*(node.module or "").split("."))
                yield from ((name.asname or name.name, place, name.name) for name in node.names)
            elif isinstance(node, ast.Import):
                yield from (("", package.parent.joinpath(*name.name.split(".")), "") for name in node.names)

    def definer(place: Path, name: str) -> Path | None:
        if name and (file_of(place / name) or (place / f"{name}.pyi").exists()):
            return file_of(place / name)
        file = file_of(place)
        if name and file and file.name == "__init__.py":
            for alias, source, original in imported(file):
                if alias == name and source != place:
                    return definer(source, original)
        return file

    return {
        file: {found for _, place, name in imported(file) if (found := definer(place, name))}
        for file in package.rglob("*.py")
    }


def circles(graph: Graph) -> Iterator[list[Path]]:
    """Circles, each in the order of its imports, until no more are left."""
    graph = {file: imports - {file} for file, imports in sorted(graph.items())}
    while True:
        try:
            graphlib.TopologicalSorter({file: sorted(imports) for file, imports in graph.items()}).prepare()
            return
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
        yield circle
        for importer, source in itertools.pairwise(circle):
            graph[importer].discard(source)


def layers(root: Path) -> dict[Path, int]:
    """Each place in the layer table, with the number of its row."""
    section = (root / "docs/architecture.md").read_text().partition("## Layers\n")[2].partition("\n#")[0]
    rows = [line.split("|")[1] for line in section.splitlines() if line.startswith("| `")]
    return {root / place: number for number, row in enumerate(rows) for place in re.findall("`(.+?)`", row)}


def faults(root: Path) -> Iterator[str]:
    graph = python_imports(root / PACKAGE)
    for pattern in CRATE_ROOTS:
        for crate in root.glob(pattern):
            graph |= Crate(crate).imports()
    for circle in circles(graph):
        yield "a circle: " + " -> ".join(str(file.relative_to(root)) for file in circle)

    rows = layers(root)
    places = {file: next((place for place in [file, *file.parents] if place in rows), None) for file in graph}
    for place in rows:
        if not place.exists():
            yield f"the layer table lists {place.relative_to(root)}, which does not exist"
    for file, imports in sorted(graph.items()):
        if (own := places[file]) is None:
            yield f"{file.relative_to(root)} is in no row of the layer table"
            continue
        for source in sorted(imports):
            if (other := places.get(source)) and other != own and rows[other] <= rows[own]:
                yield f"against the layers: {file.relative_to(root)} imports {source.relative_to(root)}"


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parent.parent).resolve()))
    sys.exit("\n".join(found) or None)
