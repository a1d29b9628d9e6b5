"""The check of the source's structure finds what it is there to find."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/structure.py"
SOUND = {
    "docs/architecture.md": "## Layers\n| `python/`, `src/lib.rs` |\n| `src/high/` |\n| `src/low.rs` |\n",
    "src/lib.rs": "mod high;\nmod low;\npub use high::Second;\n",
    "src/high/mod.rs": "mod first;\nmod second;\npub use self::{first::First, second::Second};\n",
    "src/high/first.rs": '//! See [`super::Second`].\nuse crate::low;\nconst TEXT: &str = "crate::Second";\n',
    "src/high/second.rs": "use super::First;\n",
    "src/low.rs": "",
    "python/shmpipe/__init__.py": "from ._a import A\nfrom ._b import B\n",
    "python/shmpipe/_a.py": "import os\n",
    "python/shmpipe/_b.py": "from . import A\n",
}


def check(root, changes):
    for name, text in (SOUND | changes).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return subprocess.run([sys.executable, SCRIPT, root], capture_output=True, text=True, timeout=60)


def test_re_exports_comments_and_strings_are_no_imports(tmp_path):
    result = check(tmp_path, {})
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("file", "text", "fault"),
    [
        ("src/high/first.rs", "use crate::{low, Second as Other};\n", "a circle"),
        ("src/high/first.rs", "fn f() { super::second::g() }\n", "a circle"),
        ("src/low.rs", "fn f(_: crate::Second) {}\n", "against the layers: src/low.rs"),
        ("python/shmpipe/_a.py", "def f():\n    from . import B\n", "a circle"),
        ("python/shmpipe/_a.py", "import shmpipe._b\n", "a circle"),
        ("docs/architecture.md", "## Layers\n\n| `src/high/` |\n", "src/low.rs is in no row"),
    ],
)
def test_a_planted_fault_is_found(tmp_path, file, text, fault):
    result = check(tmp_path, {file: text})
    assert result.returncode == 1
    assert fault in result.stderr
