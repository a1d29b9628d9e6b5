"""The package as a whole: its names, its stubs, and that nothing crashes the interpreter."""

import re
import sys
from pathlib import Path

import pytest
from support import PROJECT, run

import shmpipe

WAIT_AT_EXIT = """
import threading, time, shmpipe

def forever(call):
    while True:
        call()

(peer, end), lock, queue = shmpipe.Pipe(), shmpipe.Lock(), shmpipe.Queue()
waits = [end.recv, shmpipe.Listener().accept, lock.acquire, shmpipe.Event().wait, queue.get]
for call in [*waits, lambda: peer.send(shmpipe.zeros(1)), lambda: queue.put(bytes(100_000))]:
    threading.Thread(target=forever, args=(call,), daemon=True).start()

class Lingering:
    def __del__(self, sleep=time.sleep):
        sleep(0.25)  # so that every wait wakes up while the interpreter shuts down

time.lingering = Lingering()
"""


def test_every_public_name_is_in_the_docs():
    pages = "".join(page.read_text() for page in (PROJECT / "docs").glob("*.md"))
    public = {name for name in vars(shmpipe) if name[0] != "_"}
    assert sorted(public - {"multiprocessing"}) == sorted(shmpipe.__all__)
    assert [name for name in shmpipe.__all__ if not re.search(rf"`(shmpipe\.)?{name}\b", pages)] == []


@pytest.mark.timeout(300)
def test_the_stub_matches_the_native_module():
    run(sys.executable, "-m", "mypy.stubtest", "shmpipe._native", cwd=PROJECT / "python", timeout=280)


@pytest.mark.parametrize("seed", ["1", "2"])
def test_random_calls_never_crash_the_interpreter(seed, tmp_path, monkeypatch):
    monkeypatch.setenv("SHMPIPE_DIR", str(tmp_path))
    script = Path(__file__).with_name("random_calls.py")
    assert run(sys.executable, "-X", "faulthandler", script, seed).stdout == "survived\n"


def test_the_interpreter_exits_cleanly_while_daemon_threads_wait():
    assert run(sys.executable, "-c", WAIT_AT_EXIT).stderr == ""


@pytest.mark.parametrize("base", [shmpipe.Lock, shmpipe.Semaphore, shmpipe.Queue, shmpipe.JoinableQueue])
def test_a_subclass_that_would_lose_its_type_in_another_process_is_refused(base):
    with pytest.raises(TypeError, match=r"base type|cannot be subclassed"):
        type("Subclass", (base,), {})
