"""Locks, semaphores, conditions, events and counters. Tests with `library` also run multiprocessing's."""

import multiprocessing
import os
import resource
import signal
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from support import DEADLINE, MOMENT, finish, interrupted, open_descriptors, until

import shmpipe


def in_thread(function, *args):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result(DEADLINE)


def add_up(lock, total):
    for _ in range(300):
        with lock:
            seen = total.value
            os.sched_yield()
            total.value = seen + 1


def hold(lock, holding):
    lock.acquire()
    holding.set()
    time.sleep(DEADLINE)


def await_notification(condition, waiting, woken):
    with condition:
        waiting.release()
        assert condition.wait(DEADLINE)
        woken.release()


@pytest.fixture
def holder(fork, start):
    """`holder(lock)` starts a process that takes the lock and keeps it."""

    def holder(lock):
        holding = shmpipe.Event()
        child = start(fork, hold, lock, holding)
        assert holding.wait(DEADLINE)
        return child

    return holder


def kill(child):
    child.kill()
    finish(child, -signal.SIGKILL)


@pytest.mark.parametrize("kind", ["Lock", "RLock", "Semaphore", "Condition"])
def test_one_process_at_a_time_gets_in(library, kind, fork, start):
    lock, total = getattr(library, kind)(), fork.RawValue("i")
    for child in [start(fork, add_up, lock, total) for _ in range(3)]:
        finish(child)
    assert total.value == 900


def test_a_held_lock_is_refused_at_once_or_after_the_timeout(library):
    lock = library.Lock()
    assert lock.acquire() is True
    assert lock.acquire(False) is False
    assert lock.acquire(block=0, timeout=DEADLINE * 9) is False
    assert lock.acquire(timeout=-1) is False
    began = time.monotonic()
    assert lock.acquire(True, 0.15) is False
    assert time.monotonic() - began >= 0.14


def test_any_process_can_release_a_lock_but_only_once(library, fork, start):
    lock = library.Lock()
    lock.acquire()
    finish(start(fork, lock.release))
    with pytest.raises(ValueError, match="released too many times"):
        lock.release()


def test_an_exception_in_a_with_block_releases_the_lock(library):
    lock = library.Lock()
    with pytest.raises(KeyError), lock as entered:
        raise KeyError
    assert entered is True and lock.acquire(False)


def test_a_reentrant_lock_belongs_to_its_thread(library, fork, start):
    def is_refused():
        assert not lock.acquire(False)
        with pytest.raises(AssertionError, match="not owned by thread"):
            lock.release()

    lock = library.RLock()
    with lock:
        with lock:
            finish(start(fork, is_refused))
        in_thread(is_refused)
    assert in_thread(lock.acquire, False)


def test_a_semaphore_counts(library):
    semaphore = library.Semaphore(2)
    assert [semaphore.acquire(timeout=MOMENT) for _ in range(3)] == [True, True, False]
    for _ in range(3):
        semaphore.release()
    assert semaphore.get_value() == 3
    with pytest.raises((ValueError, OSError)):
        library.Semaphore(-1)


def test_a_bounded_semaphore_refuses_a_release_too_many(library):
    semaphore = library.BoundedSemaphore(2)
    with semaphore:
        assert semaphore.get_value() == 1
    with pytest.raises(ValueError, match="released too many times"):
        semaphore.release()


def test_an_event_wakes_every_waiter(library, fork, start):
    def wait():
        assert event.wait(DEADLINE) is True

    event = library.Event()
    assert (event.is_set(), event.wait(0), event.wait(MOMENT)) == (False, False, False)
    children = [start(fork, wait) for _ in range(3)]
    event.set()
    for child in children:
        finish(child)
    assert event.is_set()
    event.clear()
    assert not event.is_set()


@pytest.mark.parametrize("kind", ["Lock", "RLock"])
def test_a_condition_wakes_as_many_as_it_is_told_to(library, kind, fork, start):
    condition = library.Condition(getattr(library, kind)())
    waiting, woken = library.Semaphore(0), library.Semaphore(0)
    children = [start(fork, await_notification, condition, waiting, woken) for _ in range(5)]
    assert all(waiting.acquire(timeout=DEADLINE) for _ in children)
    for notify, count in [(condition.notify, 1), (lambda: condition.notify(2), 2), (condition.notify_all, 2)]:
        with condition:
            notify()
        assert all(woken.acquire(timeout=DEADLINE) for _ in range(count))
        assert not woken.acquire(timeout=MOMENT)
    for child in children:
        finish(child)


def test_a_condition_needs_its_lock(library):
    condition = library.Condition()
    for call in (condition.wait, condition.notify, condition.notify_all):
        with pytest.raises(AssertionError):
            call()


def test_a_wait_releases_a_reentrant_lock_fully_and_restores_it(library, fork, start):
    def announce():
        with condition:
            value.value = 7
            condition.notify()

    condition, value = library.Condition(), fork.RawValue("i")
    with condition:
        with condition:
            assert condition.wait(MOMENT) is False
            assert condition.wait_for(lambda: value.value, MOMENT) == 0
            child = start(fork, announce)
            assert condition.wait_for(lambda: value.value, DEADLINE) == 7
        assert not in_thread(condition.acquire, False)
    finish(child)


def blocked_calls(library, holder):
    lock, rlock, condition = library.Lock(), library.RLock(), library.Condition()
    holder(lock)
    holder(rlock)

    def wait_for_condition():
        with condition:
            condition.wait()

    return [
        lock.acquire,
        rlock.acquire,
        library.Semaphore(0).acquire,
        library.Event().wait,
        wait_for_condition,
    ]


def test_every_wait_lets_other_threads_run_and_answers_ctrl_c_again_and_again(library, holder):
    for call in [*blocked_calls(library, holder), shmpipe.Counter(1).wait] * 2:
        with interrupted(MOMENT):
            call()


# What follows is beyond multiprocessing.


@pytest.mark.parametrize("kind", [shmpipe.Lock, shmpipe.RLock, shmpipe.Condition])
def test_the_next_taker_after_a_killed_holder_gets_the_lock_and_one_warning(kind, holder):
    lock = kind()
    killer = threading.Timer(MOMENT, holder(lock).kill)
    killer.start()
    with pytest.warns(shmpipe.HolderDiedWarning) as caught:
        for _ in range(2):
            with lock:
                pass
    killer.join()
    assert len(caught) == 1


def test_a_killed_holder_is_noticed_under_every_start_method(context, start):
    lock, holding = shmpipe.Lock(), shmpipe.Event()
    child = start(context, hold, lock, holding)
    assert holding.wait(DEADLINE) and not lock.acquire(timeout=MOMENT)
    child.kill()
    with pytest.warns(shmpipe.HolderDiedWarning):
        assert lock.acquire(timeout=DEADLINE)


def test_a_killed_holders_forked_child_does_not_keep_the_lock(fork, start):
    def hold_and_fork():
        lock.acquire()
        if os.fork() == 0:
            forked.set()
            over.wait(DEADLINE)
            os._exit(0)
        time.sleep(DEADLINE)

    lock, forked, over = shmpipe.Lock(), shmpipe.Event(), shmpipe.Event()
    child = start(fork, hold_and_fork)
    assert forked.wait(DEADLINE)
    child.kill()
    with pytest.warns(shmpipe.HolderDiedWarning):
        assert lock.acquire(timeout=DEADLINE / 2)
    over.set()


def test_the_warning_as_an_error_leaves_the_lock_free(holder):
    lock = shmpipe.Lock()
    kill(holder(lock))
    with warnings.catch_warnings(action="error"):
        with pytest.raises(shmpipe.HolderDiedWarning):
            lock.acquire()
        assert not lock.locked() and lock.acquire(False)


def test_a_killed_waiter_uses_up_no_notification(fork, start):
    condition, waiting, woken = shmpipe.Condition(), shmpipe.Semaphore(0), shmpipe.Semaphore(0)
    children = []
    for _ in range(2):
        children.append(start(fork, await_notification, condition, waiting, woken))
        assert waiting.acquire(timeout=DEADLINE)
    with condition:
        kill(children[0])
        condition.notify()
    finish(children[1])


@pytest.mark.parametrize("kind", [shmpipe.Lock, shmpipe.RLock])
def test_ctrl_c_ends_a_conditions_wait_while_another_process_keeps_the_lock(kind, fork, start):
    def hold_and_interrupt():
        with lock:
            os.kill(os.getppid(), signal.SIGINT)
            time.sleep(DEADLINE)

    lock = kind()
    condition = shmpipe.Condition(lock)
    with interrupted(DEADLINE), condition:
        start(fork, hold_and_interrupt)
        condition.wait()
    assert not lock.acquire(False)


@pytest.mark.parametrize("kind", [shmpipe.Lock, shmpipe.Semaphore])
def test_a_lock_that_comes_free_just_after_ctrl_c_is_not_left_taken(kind):
    def interrupt_and_release():
        signal.pthread_kill(main, signal.SIGINT)
        lock.release()

    lock, main = kind(), threading.get_ident()
    lock.acquire()
    timer = threading.Timer(MOMENT, interrupt_and_release)
    with interrupted(DEADLINE):
        timer.start()
        lock.acquire()
    timer.join()
    assert not lock.locked()


def test_a_counter_is_awaited_until_it_is_zero(fork, start):
    counter = shmpipe.Counter(2)
    assert (counter.increment(), counter.increment(2), counter.decrement(2), counter.value) == (3, 5, 3, 3)
    assert counter.wait(MOMENT) is False
    for _ in range(3):
        start(fork, counter.decrement)
    assert counter.wait(DEADLINE) is True
    assert repr(counter) == "<Counter(value=0)>"


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (ValueError, lambda: shmpipe.Counter().decrement()),
        (ValueError, lambda: shmpipe.Counter().increment(-1)),
        (ValueError, lambda: shmpipe.Counter(2**40)),
        (ValueError, lambda: shmpipe.Semaphore(2**32)),
        (ValueError, lambda: shmpipe.Event().wait(float("nan"))),
        (TypeError, lambda: shmpipe.Lock().acquire(timeout="soon")),
        (TypeError, lambda: shmpipe.Condition(threading.Lock())),
        (ValueError, lambda: shmpipe.Lock._open(*shmpipe.Event().__reduce__()[1])),
    ],
)
def test_bad_arguments_are_refused(error, call):
    with pytest.raises(error):
        call()


def make_all():
    held = shmpipe.Lock()
    held.acquire()
    kinds = (shmpipe.RLock, shmpipe.BoundedSemaphore, shmpipe.Condition, shmpipe.Event, shmpipe.JoinableQueue)
    return held, shmpipe.Counter(1), *(kind() for kind in kinds)


def use_all(held, counter, rlock, semaphore, condition, event, queue):
    held.release()
    with rlock, condition:
        assert type(semaphore) is shmpipe.BoundedSemaphore and semaphore.acquire(False)
        condition.notify()
    counter.decrement()
    queue.put("was here")
    queue.task_done()
    event.set()


def check_all(held, counter, rlock, semaphore, condition, event, queue):
    assert event.wait(DEADLINE) and queue.get_nowait() == "was here" and queue.join(0)
    assert (held.locked(), counter.value, rlock.locked(), semaphore.get_value()) == (False, 0, False, 0)


def receive_and_use(receive):
    use_all(*receive())


def use_all_from(queue):
    use_all(*queue.get(timeout=DEADLINE))


def test_all_are_arguments_of_a_process(context, start):
    objects = make_all()
    finish(start(context, use_all, *objects))
    check_all(*objects)


def test_all_are_arguments_of_a_pools_initializer_and_of_its_jobs(context):
    first, second = make_all(), make_all()
    with context.Pool(1, use_all, first) as pool:
        pool.apply(use_all, second)
    check_all(*first)
    check_all(*second)


def test_all_are_arguments_of_a_process_pool_executors_job(context):
    objects = make_all()
    with ProcessPoolExecutor(1, context) as pool:
        pool.submit(use_all, *objects).result(DEADLINE)
    check_all(*objects)


def test_all_travel_through_a_queue(library, context, start):
    queue = library.Queue()
    child = start(context, use_all_from, queue)
    objects = make_all()
    queue.put(objects)
    finish(child)
    check_all(*objects)


def test_all_travel_through_a_pipe(fork, start):
    here, there = shmpipe.Pipe()
    child = start(fork, receive_and_use, there.recv)
    objects = make_all()
    here.send(objects)
    finish(child)
    check_all(*objects)


def test_a_lock_stays_held_from_one_job_of_a_pool_to_the_next():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        lock = shmpipe.Lock()
        assert pool.apply(shmpipe.Lock.acquire, (lock,))
        assert pool.apply(int) == 0 and not lock.acquire(False)
        pool.apply(shmpipe.Lock.release, (lock,))
        assert not lock.locked()


def set_all(events):
    for event in events:
        event.set()


def share_thousands(method):
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    context = multiprocessing.get_context(method)
    events = [shmpipe.Event() for _ in range(6000)]
    with context.Pool(1, set_all, (events[:3000],)) as pool:
        pool.apply(set_all, (events[3000:],))
    assert all(event.is_set() for event in events)


def test_thousands_reach_another_process_under_a_small_descriptor_limit(fork, start):
    finish(start(fork, share_thousands, "spawn"))


def test_dropped_objects_leave_no_descriptor(fork, start):
    def churn():
        before = open_descriptors()
        for _ in range(100):
            use_all(*make_all())
        until(lambda: open_descriptors() <= before)

    finish(start(fork, churn))


def test_a_lock_guards_a_multiprocessing_value(fork, start):
    total = fork.Value("i", lock=shmpipe.RLock())
    for child in [start(fork, add_up, total.get_lock(), total) for _ in range(2)]:
        finish(child)
    assert total.value == 600
