"""shmpipe.multiprocessing: its names and contexts, that arrays are values, and what it survives."""

import contextlib
import importlib
import inspect
import multiprocessing
import os
import signal
import sys
import threading

import numpy as np
import pytest
from support import DEADLINE, MOMENT, finish, run, until

import shmpipe
import shmpipe.multiprocessing as mp

SUBMODULES = [
    "connection",
    "context",
    "managers",
    "pool",
    "queues",
    "shared_memory",
    "sharedctypes",
    "synchronize",
]
LARGE = 1 << 17


# A spawned child gets its arguments as the fork server's does, and takes a second to import this file.
@pytest.fixture(params=["fork", "forkserver"])
def context(request):
    return mp.get_context(request.param)


def parameters(function):
    return [(item.name, item.kind, item.default) for item in inspect.signature(function).parameters.values()]


def test_every_standard_name_is_there_with_its_signature():
    assert sorted(mp.__all__) == sorted(multiprocessing.__all__)
    for name in set(multiprocessing.__all__) - {"reducer"}:
        standard = getattr(multiprocessing, name)
        if isinstance(standard, type):
            assert issubclass(getattr(mp, name), standard)
        else:
            assert parameters(getattr(mp, name)) == parameters(standard), name


@pytest.mark.parametrize("name", [*SUBMODULES, "dummy", "process", "reduction", "resource_tracker", "util"])
def test_a_submodule_has_every_name_of_the_standard_one(name):
    standard = importlib.import_module(f"multiprocessing.{name}")
    ours = importlib.import_module(f"shmpipe.multiprocessing.{name}")
    assert getattr(mp, name) is ours
    assert set(getattr(ours, "__all__", ())) >= set(getattr(standard, "__all__", ()))
    assert [item for item in vars(standard) if not hasattr(ours, item)] == []


def test_a_class_of_a_submodule_is_ours_or_derives_from_ours():
    for module in ("context", "queues", "synchronize"):
        standard = importlib.import_module(f"multiprocessing.{module}")
        for name in getattr(standard, "__all__", ()):
            assert issubclass(getattr(getattr(mp, module), name), getattr(standard, name))
    assert isinstance(mp.Pipe()[0], mp.connection.Connection)
    assert isinstance(mp.Value("i").get_lock(), mp.synchronize.RLock)
    assert isinstance(mp.sharedctypes.Array("i", 2).get_lock(), mp.synchronize.RLock)
    assert isinstance(mp.get_context(), multiprocessing.context.BaseContext)
    with pytest.raises(AttributeError):
        _ = mp.nothing


def test_importing_it_imports_neither_torch_nor_numpy():
    code = "import sys, shmpipe.multiprocessing as mp\nmp.Queue().put(print)\n"
    code += "print({'torch', 'numpy'} & set(sys.modules))"
    assert run(sys.executable, "-c", code).stdout == "set()\n"


START_METHODS = """
import multiprocessing, sys
import shmpipe.multiprocessing as mp

def report(queue):
    queue.put((mp.get_start_method(), type(mp.get_context()).__module__))

if __name__ == "__main__":
    assert mp.get_start_method(allow_none=True) is None
    assert sorted(mp.get_all_start_methods()) == ["fork", "forkserver", "spawn"]
    multiprocessing.set_start_method(sys.argv[1])
    method = mp.get_all_start_methods()[0] if sys.argv[1] == "shmpipe" else sys.argv[1]
    for context in (mp, mp.get_context(), multiprocessing.get_context("shmpipe")):
        assert context.get_start_method() == method
        queue = context.Queue()
        assert isinstance(queue, mp.queues.Queue)
        context.Process(target=report, args=(queue,)).start()
        assert queue.get(timeout=30) == (method, "shmpipe.multiprocessing.context")
"""


@pytest.mark.parametrize("method", ["spawn", "forkserver", "shmpipe"])
def test_the_default_start_method_is_the_standard_librarys(method, tmp_path):
    (script := tmp_path / "script.py").write_text(START_METHODS)
    assert run(sys.executable, script, method).stderr == ""


def test_an_unknown_start_method_is_refused():
    with pytest.raises(ValueError, match="cannot find context for 'teleport'"):
        mp.get_context("teleport")


# Arrays.


def channel(kind, context=mp):
    """Functions that send and receive, and that can be given to a process."""
    if kind == "Pipe":
        receiver, sender = context.Pipe(False)
        return sender.send, receiver.recv
    queue = getattr(context, kind)()
    return queue.put, queue.get


CHANNELS = ["Pipe", "Queue", "JoinableQueue", "SimpleQueue"]


def scale(receive, send, factors):
    array = receive()
    for factor in factors:
        array *= factor
        send(array)


@pytest.mark.parametrize("kind", CHANNELS)
def test_a_pipeline_that_scales_in_place_gives_the_standard_results(kind, start):
    context = mp.get_context("fork")
    (feed, take), (hand_on, take_over), (report, collect) = (channel(kind) for _ in range(3))

    def relay():
        array = take()
        for factor in (2, 3, 4):
            hand_on((array, factor))

    def multiply():
        for _ in range(3):
            array, factor = take_over()
            array *= factor
            report(array)

    start(context, relay)
    start(context, multiply)
    feed(np.ones(LARGE))
    results = [collect() for _ in range(3)]
    assert [result[-1] for result in results] == [2, 3, 4]


@pytest.mark.parametrize("kind", CHANNELS)
def test_every_write_after_a_send_stays_with_the_writer(kind, context, start):
    (feed, take), (report, collect) = channel(kind, context), channel(kind, context)
    original = np.ones(LARGE)
    feed(original)
    original[:] = 100
    finish(start(context, scale, take, report, [2, 3, 4]))
    assert [collect()[-1] for _ in range(3)] == [2, 6, 24]


def test_a_message_that_is_passed_on_as_bytes_keeps_its_arrays():
    here, there = mp.Pipe()
    here.send({"large": np.arange(LARGE)})
    there.send_bytes(there.recv_bytes())
    assert here.recv()["large"].tolist() == list(range(LARGE))

    room = bytearray(16 * LARGE)
    here.send({"large": np.arange(LARGE)})
    there.send_bytes(room, 3, there.recv_bytes_into(room, 3))
    assert here.recv()["large"].tolist() == list(range(LARGE))
    here.send({"large": np.arange(LARGE)})
    with pytest.raises(mp.BufferTooShort) as short:
        there.recv_bytes_into(bytearray(LARGE))
    there.send_bytes(short.value.args[0])
    assert here.recv()["large"].tolist() == list(range(LARGE))


@pytest.mark.parametrize("kind", ["Pipe", "SimpleQueue"])
def test_a_sender_of_large_arrays_waits_for_a_slow_receiver(kind, start):
    (send, receive), sent, frame = channel(kind), mp.Semaphore(0), np.zeros(16 << 20, "uint8")
    sender = start(mp.get_context("fork"), lambda: [(send(frame), sent.release()) for _ in range(8)])
    assert sent.acquire(timeout=DEADLINE)
    sender.join(0.5)
    assert sent.get_value() <= 4
    assert sum(receive().size for _ in range(8)) == 8 * frame.size
    finish(sender)


class Tagged(np.ndarray):
    pass


class Box:
    def __init__(self, content):
        self.content = content


ORDINARY = {
    "plain": lambda: np.arange(LARGE),
    "fortran": lambda: np.asfortranarray(np.arange(LARGE).reshape(256, -1)),
    "strided": lambda: np.arange(2 * LARGE)[::-2],
    "read-only": lambda: np.frombuffer(np.arange(LARGE).tobytes(), int),
    "subclass": lambda: np.arange(LARGE).view(Tagged),
    "masked": lambda: np.ma.masked_less(np.arange(4 * LARGE), 3),
    "records": lambda: np.rec.fromarrays([np.arange(LARGE)] * 2),
    "small": lambda: np.arange(5),
}


@pytest.mark.parametrize("wrap", [Box, lambda array: [array]], ids=["in an object", "in a list"])
@pytest.mark.parametrize("make", ORDINARY.values(), ids=ORDINARY)
def test_a_received_array_is_private_even_across_a_fork(make, wrap, start):
    (send, receive), sent = channel("Queue"), make()
    send(wrap(sent))
    message = receive()
    array = message.content if wrap is Box else message[0]
    assert type(array) is type(sent)
    assert array.flags.f_contiguous == (sent.flags.f_contiguous or sent.ndim == 1)
    assert not shmpipe.is_shared(array) and not shmpipe.is_shared(np.ma.getmask(array))

    def overwrite():
        array[...] = array.flat[-1]

    finish(start(mp.get_context("fork"), overwrite))
    assert array.tolist() == sent.tolist()


def double(array):
    array *= 2
    return array


def test_a_pool_copies_ordinary_arrays_and_shares_shared_ones(context):
    ordinary, shared = np.ones(LARGE), shmpipe.share(np.ones(4))
    with context.Pool(2) as pool:
        results = pool.map(double, [ordinary] * 4, 1)
        again = pool.apply(double, (results[0],))
        pool.apply(double, (shared,))
    assert [array[-1] for array in (ordinary, *results, again, shared)] == [1, 2, 2, 2, 2, 4, 2]
    assert not any(map(shmpipe.is_shared, [*results, again]))


@pytest.mark.parametrize("kind", CHANNELS)
def test_an_array_that_was_shared_on_purpose_goes_by_reference(kind, context, start):
    (feed, take), (report, collect) = channel(kind, context), channel(kind, context)
    shared = shmpipe.share(np.ones(8))
    feed(shared[4:])
    finish(start(context, scale, take, report, [5]))
    assert shared.tolist() == [1] * 4 + [5] * 4
    assert np.shares_memory(collect(), shared)


# Subclasses.


class CountingQueue(mp.queues.Queue):
    def __init__(self, context):
        super().__init__(ctx=context)
        self.puts = context.Value("i", 0)

    def __getstate__(self):
        return (*super().__getstate__(), self.puts)

    def __setstate__(self, state):
        super().__setstate__(state[:-1])
        self.puts = state[-1]

    def put(self, obj, block=True, timeout=None):
        self.puts.value += 1
        super().put(obj, block, timeout)


class LoudLock(mp.synchronize.Lock):
    def __enter__(self):
        return "entered", super().__enter__()


class OwnEvent(mp.synchronize.Event):
    pass


class OwnBarrier(mp.synchronize.Barrier):
    pass


def use_subclasses(queue, lock, event, barrier):
    with lock as entered:
        queue.put_nowait((entered, type(event), type(barrier)))


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_subclass_keeps_its_type_and_state_in_another_process(method, start):
    context = mp.get_context(method)
    queue = CountingQueue(context)
    others = LoudLock(ctx=context), OwnEvent(ctx=context), OwnBarrier(1, ctx=context)
    finish(start(context, use_subclasses, queue, *others))
    assert queue.get() == (("entered", True), OwnEvent, OwnBarrier)
    assert queue.puts.value == 1


def test_a_lock_works_in_an_exit_stack():
    lock = mp.Lock()
    with contextlib.ExitStack() as stack:
        stack.enter_context(lock)
        assert lock.locked()
    assert not lock.locked()


@pytest.mark.parametrize("kind", ["Lock", "RLock"])
def test_a_repr_names_the_holder_as_the_standard_one_does(kind, fork, start):
    def views(module):
        lock = getattr(module, kind)()
        seen, (here, there) = [repr(lock)], multiprocessing.Pipe()
        with lock:
            seen.append(repr(lock))
            thread = threading.Thread(target=lambda: seen.append(repr(lock)))
            thread.start()
            thread.join()
            finish(start(fork, lambda: there.send(repr(lock))))
        return [*seen, here.recv()]

    assert views(mp) == views(fork)
    assert len(set(views(mp))) == 4


@pytest.mark.parametrize(("conditions", "locks"), [(mp, multiprocessing), (multiprocessing, mp)])
def test_a_condition_takes_the_other_modules_lock(conditions, locks, start):
    condition, told = conditions.Condition(locks.RLock()), mp.Event()

    def tell():
        with condition:
            told.set()
            condition.notify_all()

    with condition:
        start(mp.get_context("fork"), tell)
        assert condition.wait_for(told.is_set, DEADLINE)


# Processes that end.


def hold(lock, holding):
    lock.acquire()
    holding.set()
    signal.pause()


@pytest.mark.parametrize("kind", ["Lock", "RLock", "Condition"])
def test_a_lock_passes_on_from_a_killed_holder(kind, context, start):
    lock, holding = getattr(context, kind)(), context.Event()
    holder = start(context, hold, lock, holding)
    assert holding.wait(DEADLINE)
    assert not lock.acquire(timeout=MOMENT)
    holder.kill()
    with pytest.warns(shmpipe.HolderDiedWarning):
        assert lock.acquire(timeout=DEADLINE)
    lock.release()


def claim(lock, winners):
    if lock.acquire(False):
        winners.release()


@pytest.mark.parametrize("kind", ["Lock", "RLock"])
def test_a_lock_stays_held_when_its_holder_exits_in_order(kind, context, start):
    lock, winners = getattr(context, kind)(), context.Semaphore(0)
    for _ in range(2):
        finish(start(context, claim, lock, winners))
    assert winners.get_value() == 1
    assert not lock.acquire(timeout=MOMENT)
    if kind == "Lock":
        lock.release()
        assert lock.acquire(False)


def test_a_barrier_goes_on_after_a_waiter_is_killed(context, start):
    barrier = context.Barrier(2, timeout=DEADLINE)
    waiter = start(context, barrier.wait)
    until(lambda: barrier.n_waiting == 1)
    waiter.kill()
    waiter.join()
    assert barrier.wait() == 1
    replacement = start(context, barrier.wait)
    barrier.wait()
    finish(replacement)


def test_a_waiter_that_wakes_late_learns_how_its_own_round_ended(start):
    fork, barrier = mp.get_context("fork"), mp.Barrier(2)

    def wait():
        with contextlib.suppress(threading.BrokenBarrierError):
            sys.exit(barrier.wait())
        sys.exit(7)

    waiters = []
    for end_round in (barrier.wait, barrier.reset, barrier.wait):
        waiters.append(start(fork, wait))
        until(lambda: barrier.n_waiting == 1)
        with barrier._cond:
            os.kill(waiters[-1].pid, signal.SIGSTOP)
            os.waitid(os.P_PID, waiters[-1].pid, os.WSTOPPED)
        end_round()
    for waiter, exitcode in zip(waiters, [0, 7, 0], strict=True):
        os.kill(waiter.pid, signal.SIGCONT)
        finish(waiter, exitcode)


def get_twice(queue, got_one):
    queue.get()
    got_one.set()
    queue.get()


@pytest.mark.filterwarnings("ignore::shmpipe.HolderDiedWarning")
@pytest.mark.parametrize("kind", ["Queue", "SimpleQueue"])
def test_a_queue_goes_on_after_a_consumer_is_killed_in_get(kind, context, start):
    queue, got_one = getattr(context, kind)(), context.Event()
    consumer = start(context, get_twice, queue, got_one)
    queue.put(1)
    assert got_one.wait(DEADLINE)
    consumer.join(MOMENT)
    consumer.kill()
    consumer.join()
    queue.put(2)
    assert queue.get() == 2


def test_a_killed_worker_fails_its_job():
    with mp.Pool(1) as pool:
        with pytest.raises(shmpipe.WorkerDied):
            pool.apply_async(signal.raise_signal, (signal.SIGKILL,)).get(DEADLINE)
        assert pool.apply(abs, (-1,)) == 1
