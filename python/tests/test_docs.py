"""Every Python block of the READMEs and the docs, as a script in a process of its own."""

import re
import sys
import textwrap

import pytest
from support import PROJECT, run

BLOCK = re.compile(r"^ *```python\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks():
    for pattern in ("README.md", "python/PYPI.md", "docs/*.md"):
        for page in sorted(PROJECT.glob(pattern)):
            text = page.read_text()
            for block in BLOCK.finditer(text):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(textwrap.dedent(block[1]), id=f"{page.relative_to(PROJECT)}:{line}")


@pytest.mark.parametrize("code", list(blocks()))
def test_a_block_runs(code, tmp_path):
    # A file, since a spawned child imports its parent's script.
    script = tmp_path / "block.py"
    script.write_text(code)
    assert "Traceback" not in run(sys.executable, script, cwd=tmp_path).stderr
