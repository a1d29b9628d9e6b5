"""Times a round trip of 8 bytes through shmpipe's Pipe and multiprocessing's.

    python benches/pipe.py [--rounds N] [WORK ...]

It needs a release build. Each figure is the median of the rounds.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from harness import FORK, Work, main, running

import shmpipe

MESSAGE = b"12345678"


def round_trip(make: Callable[[], Any], methods: tuple[str, str], count: int) -> float:
    here, there = make()

    def echo() -> None:
        send, receive = (getattr(there, method) for method in methods)
        while True:
            send(receive())

    send, receive = (getattr(here, method) for method in methods)
    with running(echo):
        for _ in range(count // 10):
            send(MESSAGE)
            assert receive() == MESSAGE
        began = time.perf_counter()
        for _ in range(count):
            send(MESSAGE)
            receive()
        return (time.perf_counter() - began) / count


def work(methods: tuple[str, str]) -> Work:
    peer = partial(round_trip, FORK.Pipe, methods, 10_000)
    return Work(partial(round_trip, shmpipe.Pipe, methods, 150_000), {"multiprocessing.Pipe": (peer, 15)})


if __name__ == "__main__":
    main(__doc__, {"bytes": work(("send_bytes", "recv_bytes")), "pickled": work(("send", "recv"))})
