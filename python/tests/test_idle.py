"""A process with one thread sets no timer in a long wait, and still misses no signal."""

import asyncio
import contextlib
import ctypes
import os
import signal
import socket
import threading
import time

import pytest
from support import DEADLINE, finish, is_asleep, open_descriptors, until

import shmpipe
import shmpipe.multiprocessing as mp


def through(make, wait):
    here, there = make()
    return lambda: wait(there), lambda: here.send(None)


def connection():
    listener = shmpipe.Listener()
    client = shmpipe.Client(listener.address)
    return lambda: listener.accept().recv(), lambda: client.send(None)


def listener():
    listener = shmpipe.Listener()
    return listener.accept, lambda: clients.append(shmpipe.Client(listener.address))


def subscriber():
    publisher = shmpipe.Publisher()
    address = publisher.address
    return (
        lambda: shmpipe.Subscriber(address).recv(),
        lambda: (publisher.wait_for_subscribers(1, DEADLINE), publisher.send(None)),
    )


clients = []
WAITS = {
    "recv": lambda: through(shmpipe.Pipe, lambda end: end.recv()),
    "poll": lambda: through(shmpipe.Pipe, lambda end: end.poll(DEADLINE) or os._exit(1)),
    "wait": lambda: through(shmpipe.Pipe, lambda end: shmpipe.wait([end]) == [end] or os._exit(1)),
    "drop-in": lambda: through(mp.Pipe, lambda end: end.recv()),
    "connection": connection,
    "accept": listener,
    "subscriber": subscriber,
}


@pytest.fixture(params=WAITS)
def waiting(request):
    """A call that waits, and one that ends that wait from another process."""
    yield WAITS[request.param]()
    clients.clear()


def test_a_long_wait_is_never_woken_and_leaves_nothing_behind(fork, start, waiting):
    wait, end = waiting

    def child():
        wait()
        assert signal.set_wakeup_fd(-1) == -1

    process = start(fork, child)
    until(lambda: is_asleep(process.pid))
    end()
    finish(process)


def test_a_signal_that_interrupts_no_system_call_ends_a_long_wait(fork, start, waiting):
    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # A thread that runs no Python, and so can only note the signal.
        libc, thread = ctypes.CDLL(None), ctypes.c_ulong()
        assert libc.pthread_create(ctypes.byref(thread), None, libc.pause, None) == 0
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        with pytest.raises(KeyboardInterrupt):
            waiting[0]()

    process = start(fork, child)
    until(lambda: is_asleep(process.pid))
    os.kill(process.pid, signal.SIGINT)
    # Well before the sleep on a pipe ends by itself.
    process.join(5)
    assert process.exitcode == 0


def test_an_event_loop_gets_the_signals_that_came_during_a_long_wait(fork, start):
    here, there = shmpipe.Pipe()

    async def child():
        signalled = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, signalled.set)
        there.recv()
        await signalled.wait()

    process = start(fork, lambda: asyncio.run(child()))
    until(lambda: is_asleep(process.pid))
    os.kill(process.pid, signal.SIGUSR1)
    until(lambda: is_asleep(process.pid))
    here.send(None)
    finish(process)


@pytest.mark.parametrize("handler", ["closes", "starts a thread that closes", "sets a descriptor"])
def test_a_handler_can_do_anything_during_a_long_wait(fork, start, handler):
    here, there = shmpipe.Pipe()

    def child():
        mine, _other = socket.socketpair()
        mine.setblocking(False)
        acts = {
            "closes": there.close,
            "starts a thread that closes": threading.Timer(0.5, there.close).start,
            "sets a descriptor": lambda: signal.set_wakeup_fd(mine.fileno()),
        }
        signal.signal(signal.SIGUSR1, lambda *_: acts[handler]())
        before = open_descriptors()
        with contextlib.nullcontext() if handler == "sets a descriptor" else pytest.raises(OSError):
            there.recv()
        assert signal.set_wakeup_fd(-1) == (mine.fileno() if handler == "sets a descriptor" else -1)
        assert open_descriptors() <= before

    process = start(fork, child)
    until(lambda: is_asleep(process.pid))
    os.kill(process.pid, signal.SIGUSR1)
    if handler == "sets a descriptor":
        until(lambda: is_asleep(process.pid))
        here.send(None)
    process.join(5)
    assert process.exitcode == 0


def test_a_long_wait_keeps_its_timeout(fork, start):
    def child():
        _here, there = shmpipe.Pipe()
        for wait in (there.poll, lambda seconds: shmpipe.wait([there], seconds)):
            began = time.monotonic()
            assert not wait(0.5)
            assert 0.5 <= time.monotonic() - began < 5

    finish(start(fork, child))
