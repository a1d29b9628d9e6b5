"""gevent's monkey patching turns threads into greenlets, which share one thread of the system."""

import os
import sys
import threading


def in_use() -> bool:
    """Whether a wait in native code would stop the other threads too."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def stop_unless_in(pid: int) -> None:
    """For a greenlet that has just been resumed, perhaps in a child that the program forked."""
    if os.getpid() != pid:
        threading.Event().wait()


def drop_inherited() -> None:
    """In a forked process. Unlike threads, the parent's greenlets would go on running here."""
    if in_use():
        gevent = sys.modules["gevent"]
        gevent.reinit()
        gevent.get_hub().loop.destroy()
        gevent._hub_local.set_hub(None)
        gevent._hub_local.set_loop(None)
