"""What a real program does to its channels: it ends, forks, is interrupted, runs out, or has other hosts."""

import contextlib
import os
import pickle
import random
import resource
import signal
import sys
import textwrap
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from support import (
    DEADLINE,
    MOMENT,
    QUIET_GEVENT,
    finish,
    interrupted,
    need_gevent,
    open_descriptors,
    run,
    until,
)

import shmpipe

LARGE = 1 << 16  # floats, which go into shared memory
LARGER_THAN_THE_RING = 3 << 20
NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change its user")


def program(text, *options):
    """What a program of its own prints. It must end well, with nothing on stderr."""
    ran = run(sys.executable, *options, "-c", textwrap.dedent(text))
    assert ran.stderr == ""
    return ran.stdout


def test_daemon_threads_that_run_python_code_inside_any_call_end_quietly():
    program("""
    import threading, time, shmpipe

    class Slow:
        def __reduce__(self): return pause(), ()
        def __bool__(self): return bool(pause())
        def __index__(self): return pause() and 1
        def fileno(self): return pause() and 0

    class SlowToLoad:
        def __reduce__(self): return time.sleep, (0.01,)

    def pause(sleep=time.sleep):
        sleep(0.01)
        return int

    def forever(call):
        while True:
            call()

    (left, right), queue, lock, slow = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.RLock(), Slow()
    for call in [
        lambda: queue.put(slow),
        lambda: (left.send(SlowToLoad()), right.recv()),
        lambda: lock.acquire(slow),
        lambda: shmpipe.wait([slow], 0),
        lambda: shmpipe.Queue(slow),
    ]:
        threading.Thread(target=forever, args=(call,), daemon=True).start()

    class Last:
        def __del__(self, sleep=time.sleep): sleep(0.1)

    time.last = Last()
    time.sleep(0.05)
    """)


def test_a_finalizer_at_exit_makes_the_first_call_of_each_kind():
    printed = program("""
    import os, queue, shmpipe, numpy

    class Last:
        def __del__(self):
            left, right = shmpipe.Pipe()
            left.send(["stop", numpy.ones(1), shmpipe.zeros(1)])
            said = [right.recv()[0], shmpipe.Event().wait(0.001), shmpipe.wait([right], 0)]
            try:
                shmpipe.Queue().get_nowait()
            except queue.Empty:
                os.write(1, repr(said).encode())

    last = Last()
    """)
    assert printed == "['stop', False, []]"


def test_a_finalizer_at_exit_uses_a_connection_that_daemon_threads_were_using():
    printed = program("""
    import os, threading, time, shmpipe

    left, right = shmpipe.Pipe()
    threading.Thread(target=right.recv, daemon=True).start()

    class Last:
        def __del__(self, left=left, right=right, sleep=time.sleep, write=os.write):
            sleep(0.25)
            left.send_bytes(b"stop")
            write(1, right.recv_bytes())

    time.last = Last()
    time.sleep(0.02)
    """)
    assert printed == "stop"


def test_a_shared_array_crosses_a_standard_pipe_from_an_exit_handler():
    printed = program("""
    import atexit, multiprocessing, shmpipe

    left, right = multiprocessing.Pipe()
    array = shmpipe.share([1, 2])
    atexit.register(lambda: (left.send(array), print(shmpipe.is_shared(right.recv()))))
    """)
    assert printed == "True\n"


def test_a_child_that_is_forked_during_another_threads_first_calls_can_make_them_too():
    program("""
    import os, signal, sys, threading, warnings, shmpipe

    def use():
        left, right = shmpipe.Pipe()
        left.send((shmpipe.zeros(2), shmpipe.Lock(), range(3)))
        right.recv()

    warnings.simplefilter("ignore", DeprecationWarning)
    sys.setswitchinterval(1e-5)
    thread, children = threading.Thread(target=use), []
    thread.start()
    while thread.is_alive() and len(children) < 10:
        if (child := os.fork()) == 0:
            signal.alarm(20)
            use()
            os._exit(0)
        children.append(child)
    assert children and all(os.waitpid(child, 0)[1] == 0 for child in children)
    """)


class Alarm(Exception):
    pass


def interrupt_again_and_again(make):
    def ring(*_):
        raise Alarm

    def is_free():
        free.append(held.acquire(False) and not held.release())

    held, chance = make(), random.Random(1)
    signal.signal(signal.SIGALRM, ring)
    for attempt in range(300):
        with contextlib.suppress(Alarm):
            signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-4, 3e-4))
            while True:
                with held:
                    if attempt % 2 and isinstance(held, shmpipe.Condition):
                        held.wait(0)
        free = []
        (other := threading.Thread(target=is_free)).start()
        other.join()
        assert free == [True]


@pytest.mark.parametrize(
    "make",
    [
        shmpipe.Lock,
        shmpipe.RLock,
        shmpipe.Semaphore,
        shmpipe.Condition,
        lambda: shmpipe.Condition(shmpipe.Lock()),
    ],
)
def test_a_signal_handler_that_raises_at_any_point_leaves_nothing_held(make, fork, start):
    if sys.version_info[:2] == (3, 14):
        (standard := start(fork, interrupt_again_and_again, threading.Lock)).join(DEADLINE)
        if standard.exitcode == 1:
            pytest.skip("NOT RUN: this Python runs handlers as `with` begins, and leaks threading.Lock too")
    finish(start(fork, interrupt_again_and_again, make))


@pytest.mark.parametrize("attachment", [None, shmpipe.Lock])
def test_after_an_interrupted_send_nothing_is_ready_until_the_next_message(attachment, fork, start):
    left, right = shmpipe.Pipe()
    message = [attachment and attachment(), bytes(LARGER_THAN_THE_RING)]
    with interrupted():
        left.send(message)
    assert not right.poll() and shmpipe.wait([right], MOMENT) == []
    start(fork, left.send_bytes, b"x" * LARGER_THAN_THE_RING)
    assert right.poll(DEADLINE) and right.recv_bytes() == b"x" * LARGER_THAN_THE_RING


def test_a_signal_handler_can_use_the_connection_that_its_thread_waits_on():
    left, right = shmpipe.Pipe()

    def handle(*_):
        assert right.fileno() >= 0 and not right.poll()
        left.send("for the handler"), left.send("for the thread")
        assert right.recv() == "for the handler"

    previous = signal.signal(signal.SIGUSR1, handle)
    timer = threading.Timer(MOMENT, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1))
    timer.start()
    assert right.recv() == "for the thread"
    timer.join()
    signal.signal(signal.SIGUSR1, previous)


def test_a_descriptor_can_be_asked_for_while_another_thread_waits():
    left, right = shmpipe.Pipe()
    (thread := threading.Thread(target=right.recv)).start()
    time.sleep(MOMENT)
    assert right.fileno() >= 0
    left.send(None)
    thread.join()


@pytest.mark.parametrize("look", [lambda end: end.poll(), lambda end: shmpipe.wait([end], 0.0002)])
def test_a_process_that_only_looks_never_disturbs_the_one_that_receives(look, fork, start):
    reader, writer = shmpipe.Pipe(False)
    sizes = [LARGER_THAN_THE_RING if number % 100 == 0 else number for number in range(400)]

    def read():
        assert [len(reader.recv_bytes()) for _ in sizes] == sizes

    assert not look(reader)
    child = start(fork, read)
    for size in sizes:
        writer.send_bytes(bytes(size))
        while look(reader) and child.is_alive():
            pass
    finish(child)


def test_forked_workers_accept_on_one_listener(fork, start):
    def serve():
        with listener.accept() as client:
            client.send(os.getpid())
        listener.close()

    with shmpipe.Listener() as listener:
        workers = [start(fork, serve) for _ in range(3)]
        served = {shmpipe.Client(listener.address).recv() for _ in workers}
        assert served == {worker.pid for worker in workers}
        with shmpipe.Client(listener.address), listener.accept():
            pass


def test_a_daemon_that_closed_every_descriptor_keeps_its_own_files(tmp_path):
    printed = program(f"""
    import gc, os, signal, warnings, shmpipe
    from multiprocessing.reduction import ForkingPickler

    # The pickle starts a thread, as one of multiprocessing's own connections does.
    warnings.filterwarnings("ignore", ".* is multi-threaded", DeprecationWarning)
    (left, right), queue, listener = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.Listener()
    array, lock = shmpipe.zeros(3), shmpipe.Lock()
    right.fileno(), ForkingPickler.dumps([array, lock])
    if os.fork():
        os._exit(os.wait()[1] != 0)
    signal.alarm(20)
    os.closerange(3, 1024)
    files = [os.open({str(tmp_path / "file")!r}, os.O_RDWR | os.O_CREAT) for _ in range(60)]
    here, there = shmpipe.Pipe()
    for call in [
        lambda: left.send(1), right.poll, right.fileno, lock.acquire, lambda: queue.put(array),
        *(lambda item=item: (here.send(item), there.recv()) for item in (left, queue, lock, array)),
    ]:
        try:
            call()
        except OSError:
            pass
    left.close(), right.close(), queue.close(), listener.close()
    del left, right, queue, listener, array, lock, call
    gc.collect()
    status = os.stat({str(tmp_path / "file")!r})
    print(status.st_size, all(os.fstat(number).st_ino == status.st_ino for number in files))
    """)
    assert printed == "0 True\n"


def test_a_look_sees_messages_and_the_end_when_another_process_received_last(fork, start):
    reader, writer = shmpipe.Pipe(False)
    writer.send(1)
    finish(start(fork, lambda: (reader.recv(), os._exit(0))))
    assert not reader.poll(MOMENT)
    writer.send(2)
    assert reader.poll(DEADLINE) and shmpipe.wait([reader]) == [reader]
    finish(start(fork, lambda: (reader.recv(), os._exit(0))))
    writer.close()
    assert reader.poll(DEADLINE)


@pytest.mark.parametrize("kind", [shmpipe.Queue, shmpipe.JoinableQueue])
def test_a_closed_queue_holds_no_descriptor_and_still_counts(kind):
    kind().put(shmpipe.zeros(1))
    before, queues = open_descriptors(), [kind(2) for _ in range(20)]
    for queue in queues:
        queue.put(1), queue.put(2), queue.get(), queue.close()
    assert open_descriptors() <= before
    assert (queue.qsize(), queue.empty(), queue.full()) == (1, False, False)
    with pytest.raises(ValueError, match="closed"):
        ForkingPickler.dumps(queue)
    if kind is shmpipe.JoinableQueue:
        queue.task_done(), queue.task_done()
        assert queue.join(0)


@contextlib.contextmanager
def no_free_descriptor():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    with contextlib.ExitStack() as files:
        with contextlib.suppress(OSError):
            while True:
                files.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        yield


def test_at_the_descriptor_limit_values_still_travel_and_the_rest_recovers(fork, start):
    def use():
        (left, right), queue, lock = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.Lock()
        left.send(0), right.recv(), queue.put(0), queue.get()
        with no_free_descriptor():
            queue.put(np.ones(LARGE))
            assert queue.get().sum() == LARGE
            assert shmpipe.wait([right], MOMENT) == []
            for call in (
                shmpipe.Pipe,
                shmpipe.Queue,
                shmpipe.Listener,
                right.fileno,
                lambda: left.send(lock),
            ):
                with pytest.raises(OSError, match=r"open files|limit"):
                    call()
        left.send(lock)
        assert right.recv().acquire()

    finish(start(fork, use))


@pytest.mark.parametrize("channel", ["pipe", "queue"])
def test_at_the_descriptor_limit_a_large_array_is_sent_though_it_cannot_be_shared(channel, fork, start):
    def use():
        (left, right), queue, _keeps_an_arena_open = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.zeros(LARGE)
        send, receive = (left.send, right.recv) if channel == "pipe" else (queue.put, queue.get)
        send(0), receive()
        with no_free_descriptor():
            send([np.ones(LARGE), range(2)])
            array, beside = receive()
            assert (array.sum(), array.flags.writeable, beside) == (LARGE, True, range(2))

    finish(start(fork, use))


def test_under_a_file_size_limit_a_larger_array_still_arrives(fork, start):
    def use():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8 << 20, 8 << 20))
        left, right = shmpipe.Pipe()
        threading.Thread(target=left.send, args=(np.ones(2 << 20),)).start()
        assert right.recv().sum() == 2 << 20

    finish(start(fork, use))


def test_at_the_address_space_limit_one_call_fails_and_the_next_works(fork, start):
    def use():
        (left, right), queue, data = shmpipe.Pipe(), shmpipe.Queue(), bytes(200 << 20)
        left.send(0), right.recv(), queue.put(0), queue.get()
        with open("/proc/self/statm") as status:
            limit = int(status.read().split()[0]) * resource.getpagesize() + (100 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        for send, receive in ((left.send, right.recv), (queue.put, queue.get)):
            for obj in ([data], [data, range(1)]):
                with pytest.raises(MemoryError):
                    send(obj)
            send(1)
            assert receive() == 1

    finish(start(fork, use))


def become_nobody():
    os.setgroups([]), os.setgid(NOBODY), os.setuid(NOBODY)


def add_one(array):
    array += 1
    return shmpipe.share([os.getuid()])


@as_root
def test_standard_workers_that_dropped_root_take_and_give_shared_arrays(fork):
    with ProcessPoolExecutor(1, fork, become_nobody) as pool:
        pool.submit(int).result(DEADLINE)
        array = shmpipe.zeros(3)
        assert pool.submit(add_one, array).result(DEADLINE).tolist() == [NOBODY]
    assert array.tolist() == [1, 1, 1]


def test_a_pickle_for_multiprocessing_cannot_be_loaded_with_a_wrong_key():
    collect, (address, key) = ForkingPickler._extra_reducers[shmpipe._native.Buffer](shmpipe.zeros(1).base)
    for wrong in (0, 1, key ^ 1):
        with pytest.raises(ValueError, match="only once"):
            collect(address, wrong)
    assert collect(address, key) is not None


def test_a_sibling_does_not_keep_the_address_of_a_sender_that_has_exited(fork, start):
    here, there = shmpipe.Pipe()

    def send_and_die():
        there.send_bytes(ForkingPickler.dumps(shmpipe.zeros(1)))
        if os.fork() == 0:
            here.close(), there.send("forked"), there.poll(DEADLINE)
        os._exit(0)

    sender = start(fork, send_and_die)
    data, _ = here.recv_bytes(), here.recv()
    until(lambda: not sender.is_alive())
    with pytest.raises(ConnectionError, match="has exited"):
        pickle.loads(data)
    here.send("end")


def test_under_gevent_every_wait_lets_other_greenlets_run():
    need_gevent()
    text = """
    from gevent import monkey; monkey.patch_all()
    import multiprocessing, gevent, shmpipe

    (left, right), queue, full = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.Queue(1)
    lock, event, listener = shmpipe.Lock(), shmpipe.Event(), shmpipe.Listener()
    lock.acquire(), full.put(1)
    for wait, end in [
        (right.recv, lambda: left.send(1)),
        (lambda: right.poll(None) and right.recv(), lambda: left.send(1)),
        (lambda: shmpipe.wait([right]) and right.recv(), lambda: left.send(1)),
        (lambda: left.send_bytes(bytes(3 << 20)), right.recv_bytes),
        (queue.get, lambda: queue.put(1)),
        (lambda: full.put(2), full.get),
        (lock.acquire, lock.release),
        (event.wait, event.set),
        (listener.accept, lambda: (shmpipe.Client(listener.address), gevent.sleep(0.05))),
    ]:
        other = gevent.spawn_later(0.01, end)
        wait()
        other.get()

    here, there = multiprocessing.Pipe()
    here.send(shmpipe.share([7]))
    assert there.recv()[0] == 7
    """
    program(text, QUIET_GEVENT)


@pytest.mark.parametrize("beside", [1, range(1)])
def test_other_threads_run_while_a_large_message_is_copied(beside, fork, start):
    """With so long a switch interval, the other thread counts only when a call lets go of the GIL."""

    def use():
        def count():
            while True:
                ticks.append(time.sleep(0.0002))

        ticks, data = [], bytes(48 << 20)
        obj = [data, beside]
        sys.setswitchinterval(1000)
        threading.Thread(target=count, daemon=True).start()
        pickled = shmpipe._pickling.dumps(obj)
        after_dumps = len(ticks)
        assert shmpipe._pickling.loads(*pickled) == obj and 0 < after_dumps < len(ticks)

    finish(start(fork, use))


def test_thousands_of_shared_arrays_wait_unread_in_a_pipe():
    left, right = shmpipe.Pipe()
    for number in range(2000):
        left.send(shmpipe.share([number]))
    assert [int(right.recv()[0]) for _ in range(2000)] == list(range(2000))
