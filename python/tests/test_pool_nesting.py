"""Jobs that start jobs."""

import gc
import os
import random
import threading

import pytest
from jobs import die, fail, identity, occupy
from support import DEADLINE, open_descriptors, until

import shmpipe


def count_leaves(name, depth, leaves, wait):
    if depth == 0:
        leaves.increment()
        return
    pool, children = shmpipe.Pool.current(), shmpipe.Counter()
    for child in ("l", "r"):
        arguments = (name + child, depth - 1, leaves, wait)
        pool.run_job(name + child, count_leaves, arguments, counter=children, collect_result=False)
    if wait == "pool":
        pool.await_counter(children)
    else:
        assert children.wait(DEADLINE)


def start_and_wait(pool, job_id, function, *args, **options):
    done = shmpipe.Event()
    pool.run_job(job_id, function, args, event=done, **options)
    pool.await_events(done)
    return os.getpid()


def descend(depth):
    if depth:
        start_and_wait(shmpipe.Pool.current(), f"level:{depth}", descend, depth - 1, collect_result=False)


def descend_serially(depth):
    shmpipe.Pool.current().run_job(f"level:{depth}", descend_serially, (depth + 1,), serial=True)


def start_many(count):
    pool, counter = shmpipe.Pool.current(), shmpipe.Counter()
    for number in range(count):
        pool.run_job(f"child:{number}", identity, (number,), counter=counter)


@pytest.mark.parametrize("wait", ["pool", "plain"])
@pytest.mark.parametrize("options", [{"workers": 1}, {"workers": 3}, {"serial": True}])
def test_a_tree_of_jobs_that_wait_for_their_children_never_deadlocks(options, wait):
    leaves = shmpipe.Counter()
    with shmpipe.Pool(**options) as pool:
        for root in "abcd":
            pool.run_job(root, count_leaves, (root, 4, leaves, wait))
        pool.await_results("*")
    assert leaves.value == 4 * 2**4


def test_a_job_starts_jobs_under_every_start_method(context):
    with shmpipe.Pool(1, start_method=context.get_start_method()) as pool:
        pool.run_job("parent", start_and_wait, (pool, "child", identity, "from the child"))
        pool.await_results("parent")
        assert pool.await_results("child") == "from the child"


def test_a_queue_full_of_waiting_jobs_does_not_nest_them():
    with shmpipe.Pool(1) as pool:
        for number in range(500):
            pool.run_job(f"parent:{number}", start_and_wait, (pool, f"child:{number}", int))
        pool.await_results("parent:*")
        assert pool.await_results("child:*") == [0] * 500


def test_a_job_waits_for_one_that_the_owner_queued_behind_it():
    with shmpipe.Pool(1) as pool:
        release, loaded = occupy(pool), shmpipe.Event()
        pool.run_job("waiter", pool.await_events, (loaded,))
        pool.run_job("load", int, event=loaded)
        release.set()
        assert pool.await_results("*") == [None, None, 0]


def test_compute_and_io_jobs_wait_for_each_other():
    with shmpipe.Pool(1, io_workers=1) as pool:
        innermost = (pool, "compute again", identity, 1)
        pool.run_job("compute", start_and_wait, (pool, "io", start_and_wait, *innermost), {"io": 0})
        compute_pid = pool.await_results("compute")
        assert pool.await_results("io") != compute_pid
        assert pool.await_results("compute again") == 1


def test_an_io_job_waits_for_a_compute_job_that_waits_for_the_same_io_worker():
    def outer():
        done = shmpipe.Event()
        pool.run_job("compute", middle, event=done)
        assert started.wait(DEADLINE)
        pool.run_job("unrelated", order.put, ("unrelated",), io=0)
        pool.await_events(done, timeout=DEADLINE)
        order.put("outer")

    def middle():
        started.set()
        return start_and_wait(pool, "inner", order.put, "inner", io=0)

    started, order = shmpipe.Event(), shmpipe.Queue()
    with shmpipe.Pool(1, io_workers=1) as pool:
        pool.register(outer, middle)
        pool.run_job("outer", outer, io=0)
        pool.await_results("outer")
        assert [order.get(timeout=DEADLINE) for _ in range(3)] == ["inner", "outer", "unrelated"]


def test_two_io_workers_wait_for_jobs_in_each_others_queues():
    def cross(io):
        absent.decrement()
        assert absent.wait(DEADLINE)
        return start_and_wait(pool, f"child:{io}", os.getpid, io=1 - io)

    absent = shmpipe.Counter(2)
    with shmpipe.Pool(1, io_workers=2) as pool:
        pool.register(cross)
        for io in (0, 1):
            pool.run_job(f"parent:{io}", cross, (io,), io=io)
        first, second = pool.await_results("parent:*", timeout=DEADLINE)
        assert (pool.await_results("child:0"), pool.await_results("child:1")) == (second, first)


def test_a_job_waits_for_a_singleton_that_was_queued_with_no_event():
    with shmpipe.Pool(1) as pool:
        release = occupy(pool)
        pool.run_job("user", start_and_wait, (pool, "load", int), {"singleton": True})
        pool.run_job("load", identity, ("first",), singleton=True)
        release.set()
        pool.await_results("user", timeout=DEADLINE)
        assert pool.await_results("load") == "first"


def test_a_chain_of_waiting_jobs_can_be_longer_than_the_recursion_limit_allows_calls():
    with shmpipe.Pool(1) as pool:
        pool.run_job("top", descend, (400,))
        assert pool.await_results("top", timeout=DEADLINE) is None


def test_endless_serial_recursion_fails_a_job_and_loses_none():
    with shmpipe.Pool(1) as pool:
        pool.run_job("top", descend_serially, (0,))
        pool.await_results("top", timeout=DEADLINE)
        results = pool.await_results("level:*", timeout=DEADLINE, return_exceptions=True)
    assert "RecursionError" in repr(results)


def test_a_thread_that_a_job_leaves_behind_gets_its_answer_during_a_shutdown():
    def ask_late():
        until(lambda: not threading.main_thread().is_alive())
        try:
            pool.run_job("late", int)
        except RuntimeError as error:
            answers.put(str(error))

    answers = shmpipe.Queue()
    with shmpipe.Pool(1) as pool:
        pool.register(leave := lambda: threading.Thread(target=ask_late).start())
        pool.run_job("job", leave)
    assert "shutdown" in answers.get_nowait()


def test_a_childs_failure_is_raised_in_the_job_that_waits():
    with shmpipe.Pool(2) as pool, pytest.raises(ValueError, match="bad chunk") as caught:
        pool.run_job("parent", start_and_wait, (pool, "child", fail), {"collect_result": False})
        pool.await_results("parent")
    assert "raise ValueError(message)" in str(caught.getrepr(style="native"))


def test_failed_children_do_not_use_up_the_owners_descriptors():
    with shmpipe.Pool(1, initializer=gc.freeze) as pool:
        pool.start()
        before = open_descriptors()
        for _ in range(50):
            # Events that live at the same time share one descriptor.
            pool.submit(gc.collect)
            pool.run_job("parent", start_and_wait, (pool, "child", fail), {"collect_result": False})
            assert isinstance(pool.await_results("parent", return_exceptions=True), ValueError)
        assert open_descriptors() < before + 10


def test_random_trees_across_both_kinds_of_worker_never_deadlock():
    def branch(name):
        chance, children = random.Random(name), shmpipe.Counter()
        for child in (name + "l", name + "r") if len(name) < 4 else ():
            pool.run_job(child, branch, (child,), io=chance.choice([None, 0, 1]), counter=children)
        pool.await_counter(children, timeout=DEADLINE)

    with shmpipe.Pool(2, io_workers=2) as pool:
        pool.register(branch)
        for root, io in zip("abcdef", [None, 0, 1] * 2, strict=True):
            pool.run_job(root, branch, (root,), io=io)
    assert pool.await_results("*") == [None] * 6 * 15


def test_a_job_gets_the_errors_of_run_job():
    with shmpipe.Pool(1) as pool:
        pool.run_job("taken", start_and_wait, (pool, "taken", int))
        pool.run_job("no io", start_and_wait, (pool, "child", int), {"io": 0})
        pool.run_job("results", pool.await_results, ("*",))
        errors = pool.await_results("*", return_exceptions=True)
    for error, complaint in zip(errors, ["in use", "no I/O worker 0", "only the process"], strict=True):
        assert complaint in str(error)


def test_a_serial_child_runs_in_its_parents_worker():
    with shmpipe.Pool(2) as pool:
        pool.run_job("parent", start_and_wait, (pool, "child", os.getpid), {"serial": True})
        assert pool.await_results("parent") == pool.await_results("child")


def test_a_worker_that_dies_in_a_child_fails_the_parent_too():
    with shmpipe.Pool(1) as pool:
        pool.run_job("parent", start_and_wait, (pool, "child", die))
        for job_id in ("parent", "child"):
            with pytest.raises(shmpipe.WorkerDied):
                pool.await_results(job_id)
        pool.run_job("again", start_and_wait, (pool, "child", int))
        pool.await_results("again")


def test_a_shutdown_waits_for_the_children_of_running_jobs():
    with shmpipe.Pool(1) as pool:
        release = occupy(pool)
        pool.run_job("parent", start_many, (20,))
        pool.shutdown(wait=False)
        release.set()
    assert pool.await_results("child:*") == list(range(20))
