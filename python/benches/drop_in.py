"""shmpipe.multiprocessing against the standard module: the same code, with only the import changed."""

import multiprocessing
import multiprocessing.connection
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from harness import Work, main, running

import shmpipe.multiprocessing

# Each takes the module, and returns the seconds for one unit of its work.
Program = Callable[[Any], float]
SMALL = {"step": 7, "reward": 0.5, "done": False}


def each(step: Callable[[], object], seconds: float = 0.15) -> float:
    """The time for one `step`, after two that warm up."""
    step()
    step()
    count, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds or count < 2:
        step()
        count += 1
    return elapsed / count


def echo(receive: Callable[[], Any], send: Callable[[Any], None]) -> None:
    while True:
        send(receive())


def pipe(mp: Any) -> float:
    here, there = mp.Pipe()
    with running(partial(echo, there.recv, there.send)):
        return each(lambda: (here.send(SMALL), here.recv()))


def pipe_under_select(mp: Any) -> float:
    here, there = mp.Pipe()
    with running(partial(echo, there.recv, there.send)):
        return each(lambda: (here.send(SMALL), multiprocessing.connection.wait([here]), here.recv()))


def queue(mp: Any) -> float:
    out, back = mp.Queue(), mp.Queue()
    with running(partial(echo, out.get, back.put)):
        return each(lambda: (out.put(SMALL), back.get()))


def array(size: int, mp: Any) -> float:
    out, back, ordinary = mp.Queue(), mp.Queue(), np.ones(size // 8)
    with running(partial(echo, lambda: out.get()[-1], back.put)):
        return each(lambda: (out.put(ordinary), back.get()))


def lock(mp: Any) -> float:
    guard = mp.Lock()

    def thousand() -> None:
        for _ in range(1000):
            with guard:
                pass

    return each(thousand, 0.05) / 1000


def barrier(mp: Any) -> float:
    meeting = mp.Barrier(2)
    with running(partial(echo, meeting.wait, id)):
        return each(meeting.wait)


def square(number: int) -> int:
    return number * number


def pool(method: str, count: int, mp: Any) -> float:
    with mp.Pool(2) as workers:
        return each(lambda: list(getattr(workers, method)(square, range(count))))


def executor(job: Callable[[], object], mp: Any) -> float:
    with ProcessPoolExecutor(2, mp_context=mp.get_context()) as workers:
        return each(lambda: workers.submit(job).result())


def work(program: Program, target: float = 1) -> Work:
    ours = partial(program, shmpipe.multiprocessing)
    return Work(ours, {"multiprocessing": (partial(program, multiprocessing), target)})


WORKS = {
    "pipe": work(pipe),
    "pipe-under-select": work(pipe_under_select),
    "queue": work(queue),
    **{f"array-{size}-MiB": work(partial(array, size << 20), 10) for size in (1, 8, 64)},
    "lock": work(lock),
    "barrier": work(barrier),
    "map": work(partial(pool, "map", 100_000)),
    "imap": work(partial(pool, "imap", 1000)),
    "executor": work(partial(executor, partial(square, 3))),
    "executor-array": work(partial(executor, partial(np.ones, 1 << 20))),
}

if __name__ == "__main__":
    multiprocessing.set_start_method("fork")
    main(__doc__, WORKS)
