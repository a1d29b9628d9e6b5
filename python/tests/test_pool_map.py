"""`Pool.map` with no chunk size, whose batches must never show."""

import functools
import gc
import itertools
import os
import random
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError
from fractions import Fraction

import numpy as np
import pytest
from jobs import die, fail, identity, occupy
from support import DEADLINE, until

import shmpipe
from shmpipe._pool.dispatch import Dispatcher
from shmpipe._pool.mapping.stream import Stream

MANY = 20_000
# Well inside a large batch.
SPECIAL = 12_345
LARGE = 40_000


class Unloadable:
    def __reduce__(self):
        return fail, ("cannot load",)


class SlowToLoad:
    def __init__(self, loads):
        self.loads = loads

    def __reduce__(self):
        return load_slowly, (self.loads,)


def load_slowly(loads):
    loads.increment()
    time.sleep(0.006)
    return abs


def special(action, number):
    """The action may be shared memory, so that it shows in the caller."""
    return action() if number == SPECIAL else number


def count_and(runs, action, number):
    runs[number] += 1
    return special(action, number)


def append_to(items):
    items.append(0)
    return len(items)


def growing(_, kept=[]):  # noqa: B006
    kept.append(0)
    return kept


def add_in_place(table, number):
    table += number
    return table[0]


def results_before(error, results):
    got = []
    with pytest.raises(error) as caught:
        got.extend(results)
    return got, caught.value


@pytest.fixture
def pool():
    with shmpipe.Pool(2) as pool:
        yield pool


def test_tiny_calls_share_jobs(pool, monkeypatch):
    jobs, enqueue = [], Dispatcher.enqueue
    monkeypatch.setattr(Dispatcher, "enqueue", lambda *args: jobs.append(enqueue(*args)))
    assert list(pool.map(abs, range(-MANY, 0))) == list(range(MANY, 0, -1))
    assert 2 < len(jobs) < MANY / 20


@pytest.mark.parametrize("container", [list, tuple, iter])
def test_every_kind_of_item_and_result_arrives_as_it_was(pool, container):
    kinds = [
        None,
        True,
        False,
        0,
        -1,
        2**62 - 1,
        -(2**62),
        2**62,
        -(2**62) - 1,
        10**30,
        0.5,
        -0.0,
        float("inf"),
    ]
    kinds += ["", "é€", "\ud800", "x" * 40_000, b"", b"abc", bytearray(b"a"), (), (1, ("a",)), [1], {"a": []}]
    kinds += [Fraction(1, 3), np.float64(2), ValueError, b"y" * 300_000]
    chance = random.Random(15)
    items = [chance.choice(kinds[:13]) for _ in range(3000)] + chance.choices(kinds, k=300)
    results = list(pool.map(identity, container(items)))
    assert list(map(type, results)) == list(map(type, items)) and list(map(repr, results)) == list(
        map(repr, items)
    )


def test_several_iterables_none_and_empty_ones(pool):
    assert list(pool.map(pow, range(5000), itertools.repeat(2))) == [n * n for n in range(5000)]
    assert list(pool.map(max, [[1], [5]], [[2], [3], [9]])) == [[2], [5]]
    assert list(pool.map(abs, [])) == list(pool.map(int)) == list(pool.map(abs, iter(()), buffersize=2)) == []


def test_each_call_has_its_own_copy_of_its_item_as_it_was_when_it_was_read(pool):
    def refilled():
        reused = []
        for number in range(3000):
            reused[:] = [number]
            yield reused

    assert set(pool.map(append_to, [[]] * 3000)) == {1}
    assert list(pool.map(sum, refilled())) == list(range(3000))
    results = pool.map(abs, numbers := list(range(MANY)))
    numbers.clear()
    assert len(list(results)) == MANY


def test_each_result_is_as_it_was_when_its_call_returned():
    with shmpipe.Pool(1) as pool:
        assert sorted(map(len, pool.map(growing, range(300)))) == list(range(1, 301))


def test_arrays_and_locks_are_items_and_results(pool):
    image, counter = shmpipe.zeros((500, 4)), shmpipe.Counter()
    rows = list(pool.map(np.add, image, itertools.repeat(1), image))
    assert (image == 1).all() and all(np.shares_memory(row, image[n]) for n, row in enumerate(rows))
    assert sorted(pool.map(shmpipe.Counter.increment, [counter] * 300)) == list(range(1, 301))
    table = np.zeros(LARGE)
    assert list(pool.map(add_in_place, [table] * 40, range(40))) == list(range(40)) and not table.any()


def test_a_pipe_end_in_an_item_can_be_closed_before_its_call_begins():
    with shmpipe.Pool(1) as pool:
        release, pipes = occupy(pool), [shmpipe.Pipe() for _ in range(5)]
        results = pool.map(shmpipe.Connection.send, [there for _, there in pipes], range(5))
        for _, there in pipes:
            there.close()
        release.set()
        assert list(results) == [None] * 5 and [here.recv() for here, _ in pipes] == list(range(5))


def test_a_function_that_is_slow_to_load_is_loaded_seldom(pool):
    loads = shmpipe.Counter()
    assert sum(pool.map(SlowToLoad(loads), range(3000))) == sum(range(3000)) and loads.value < 100


def test_registered_objects_are_functions_and_items(pool):
    pool.register(lock := threading.Lock(), is_it := lambda item: item is lock)
    assert list(pool.map(is_it, [lock, 1, [2]] * 100)) == [True, False, False] * 100


@pytest.mark.parametrize(
    ("action", "error", "complaint"),
    [
        (fail, ValueError, "bad chunk"),
        (die, shmpipe.WorkerDied, "SIGKILL"),
        (threading.Lock, TypeError, "cannot pickle"),
        (Unloadable, ValueError, "cannot load"),
    ],
)
def test_a_failure_is_raised_at_its_item_and_no_call_runs_twice(action, error, complaint):
    runs = shmpipe.zeros(MANY, int)
    with shmpipe.Pool(2) as pool:
        got, raised = results_before(error, pool.map(functools.partial(count_and, runs, action), range(MANY)))
    assert got == list(range(SPECIAL)) and complaint in str(raised)
    assert (runs[: SPECIAL + 1] == 1).all() and runs.max() == 1


@pytest.mark.parametrize(("item", "error"), [(threading.Lock(), TypeError), (Unloadable(), ValueError)])
def test_an_item_that_cannot_cross_fails_at_its_place(pool, item, error):
    assert results_before(error, pool.map(identity, [*range(SPECIAL), item, 1]))[0] == list(range(SPECIAL))


def test_a_function_that_cannot_cross_fails_the_first_item(pool):
    assert results_before(Exception, pool.map(lambda item: item, range(MANY)))[0] == []
    assert results_before(ValueError, pool.map(functools.partial(max, Unloadable()), range(MANY)))[0] == []


def test_a_slow_call_holds_up_neither_the_results_before_it_nor_the_calls_after_it(pool):
    runs, release = shmpipe.zeros(MANY, int), shmpipe.Event()
    results = pool.map(
        functools.partial(count_and, runs, functools.partial(release.wait, DEADLINE)), range(MANY)
    )
    assert list(itertools.islice(results, SPECIAL)) == list(range(SPECIAL))
    until(runs.all)
    release.set()
    assert list(results) == [True, *range(SPECIAL + 1, MANY)] and runs.max() == 1


def test_a_timeout_comes_at_the_slow_item(pool):
    release = shmpipe.Event()
    pool.start()
    results = pool.map(functools.partial(special, release.wait), range(MANY), timeout=1)
    try:
        assert results_before(TimeoutError, results)[0] == list(range(SPECIAL))
    finally:
        release.set()


def test_slow_calls_in_a_row_spread_over_all_workers():
    def meet(number):
        if SPECIAL <= number < SPECIAL + 3:
            absent.decrement()
            return absent.wait(DEADLINE / 2)
        return True

    absent = shmpipe.Counter(3)
    with shmpipe.Pool(3) as pool:
        pool.register(meet)
        assert all(pool.map(meet, range(MANY)))


def test_calls_start_while_the_iterable_is_still_read(pool):
    def items():
        yield (first := shmpipe.Event())
        assert first.wait(DEADLINE)

    assert list(pool.map(shmpipe.Event.set, items())) == [None]


@pytest.mark.parametrize("options", [{}, {"chunksize": 1}, {"chunksize": 3}])
@pytest.mark.parametrize("serial", [False, True])
def test_with_a_buffersize_the_iterable_can_be_endless(options, serial):
    with shmpipe.Pool(2, serial=serial) as pool:
        numbers, size = itertools.count(), options.get("chunksize", 1)
        results = pool.map(abs, numbers, buffersize=4, **options)
        assert list(itertools.islice(results, 300)) == list(range(300))
        assert next(numbers) == 300 + 4 * size
        assert list(pool.map(abs, range(10), buffersize=4, **options)) == list(range(10))
    with pytest.raises(RuntimeError, match="shutdown"):
        next(results)


def test_an_iterator_with_a_buffersize_keeps_its_pool():
    results = shmpipe.Pool(1).map(abs, range(50), buffersize=2)
    gc.collect()
    assert list(results) == list(range(50))


@pytest.mark.parametrize(
    ("options", "error"),
    [({"buffersize": 0}, ValueError), ({"buffersize": 1.5}, TypeError), ({"chunksize": 0}, ValueError)],
)
def test_a_bad_size_is_refused(pool, options, error):
    with pytest.raises(error):
        pool.map(abs, [1], **options)


def test_a_shutdown_finishes_a_map_that_nobody_reads():
    runs = shmpipe.zeros(MANY, int)
    with shmpipe.Pool(2) as pool:
        pool.map(functools.partial(count_and, runs, os.getpid), range(MANY))
    assert (runs == 1).all()


def test_closing_the_iterator_cancels_the_calls_that_have_not_begun():
    with shmpipe.Pool(1) as pool:
        results = pool.map(time.sleep, [0] + [0.05] * 10_000)
        next(results)
        results.close()


@pytest.mark.parametrize("error", [CancelledError, BrokenExecutor])
def test_a_map_is_cancelled_or_broken_with_its_pool(error):
    with shmpipe.Pool(1) as pool:
        release, results = occupy(pool), pool.map(abs, range(MANY))
        pool.terminate() if error is BrokenExecutor else pool.shutdown(wait=False, cancel_futures=True)
        with pytest.raises(error):
            next(results)
        release.set()


def test_a_finished_map_needs_no_garbage_collection(pool):
    def streams():
        return sum(isinstance(item, Stream) for item in gc.get_objects())

    gc.disable()
    try:
        before = streams()
        assert len(list(pool.map(Fraction, [Fraction(1, 2)] * 100))) == 100
        until(lambda: streams() <= before)
    finally:
        gc.enable()
