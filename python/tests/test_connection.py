"""Where our connections differ from multiprocessing's, or go beyond them."""

import os
import random
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import DEADLINE, MOMENT, finish, interrupted, open_descriptors, until

import shmpipe

LARGER_THAN_THE_RING = 3 << 20


def is_receiving(connection):
    return connection._recv_step(False, None) == -1


@pytest.mark.parametrize("address", [("localhost", 6000), "", "x" * 200, "tcp://host"])
def test_an_address_that_cannot_work_is_refused(address):
    for call in (shmpipe.Listener, shmpipe.Client):
        with pytest.raises(ValueError, match="address"):
            call(address)


def test_a_network_family_is_refused():
    with pytest.raises(ValueError, match="one machine"):
        shmpipe.Listener(family="AF_INET")


def test_a_name_has_three_spellings():
    name = "test-" + os.urandom(8).hex()
    with shmpipe.Listener(name) as listener:
        assert listener.address == f"shm://{name}"
        for spelling in (name, f"@{name}", listener.address):
            with shmpipe.Client(spelling), listener.accept():
                pass


def test_a_connection_from_a_listener_stays_in_its_process(fork, start):
    def use_in_child():
        with pytest.raises(RuntimeError, match="parent process"):
            client.send(1)
        client.close()
        listener.close()

    with shmpipe.Listener() as listener, shmpipe.Client(listener.address) as client:
        server = listener.accept()
        finish(start(fork, use_in_child))
        with pytest.raises(TypeError, match="Pipe"):
            server.send(client)
        with pytest.raises(TypeError, match="send its address"):
            server.send(listener)
        client.send("unharmed")
        assert server.recv() == "unharmed"


def test_a_message_over_maxlength_is_dropped_and_the_next_one_arrives():
    left, right = shmpipe.Pipe()
    left.send_bytes(b"too long")
    left.send_bytes(b"ok")
    with pytest.raises(OSError, match="bad message length"):
        right.recv_bytes(2)
    assert right.recv_bytes(2) == b"ok"


def test_a_bad_buffer_is_refused_before_a_message_is_taken():
    left, right = shmpipe.Pipe()
    left.send_bytes(np.arange(8, dtype=np.uint8)[::2])
    for buffer in (b"read-only", np.zeros(16, np.uint8)[::2], 7):
        with pytest.raises(TypeError):
            right.recv_bytes_into(buffer)
    assert right.recv_bytes() == bytes([0, 2, 4, 6])


def test_timeouts_of_any_size_are_taken_and_nan_is_refused():
    left, right = shmpipe.Pipe()
    left.send(1)
    for timeout in (float("inf"), 1e300, 10**18, -float("inf")):
        assert right.poll(timeout)
        assert shmpipe.wait([right], timeout) == [right]
    for call in (right.poll, lambda timeout: shmpipe.wait([right], timeout)):
        with pytest.raises(ValueError, match="NaN"):
            call(float("nan"))


def test_ctrl_c_in_a_large_send_delivers_no_part_of_it():
    left, right = shmpipe.Pipe()
    with interrupted():
        left.send_bytes(bytes(LARGER_THAN_THE_RING))
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(right.recv_bytes)
        left.send_bytes(b"next")
        assert received.result(DEADLINE) == b"next"


def test_ctrl_c_ends_a_send_that_waits_to_be_accepted():
    with shmpipe.Listener() as listener, shmpipe.Client(listener.address) as client:
        with interrupted():
            client.send("too early")
        server = listener.accept()
        client.send("in time")
        assert server.recv() == "in time"


def test_ctrl_c_ends_a_wait_behind_another_thread():
    left, right = shmpipe.Pipe()
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(right.recv)
        until(lambda: is_receiving(right))
        with interrupted():
            right.recv()
        left.send(1)
        assert received.result(DEADLINE) == 1


def test_a_signal_whose_handler_returns_does_not_disturb_a_large_send():
    left, right = shmpipe.Pipe()
    message, handled = os.urandom(LARGER_THAN_THE_RING), threading.Event()

    def signal_then_receive():
        right.poll(DEADLINE)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        assert handled.wait(DEADLINE)
        return right.recv_bytes()

    previous = signal.signal(signal.SIGUSR1, lambda *_: handled.set())
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(signal_then_receive)
        left.send_bytes(message)
        assert received.result(DEADLINE) == message
    signal.signal(signal.SIGUSR1, previous)


@pytest.mark.parametrize(
    ("handle", "error", "complaint"),
    [(lambda end: end.send(1), RuntimeError, "reentrant"), (lambda end: end.close(), OSError, "closed")],
)
def test_a_signal_handler_that_disturbs_a_send_under_way_gets_an_error(handle, error, complaint):
    left, right = shmpipe.Pipe()

    def signal_the_sender():
        until(left.poll)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    previous = signal.signal(signal.SIGUSR1, lambda *_: handle(right))
    with ThreadPoolExecutor(1) as thread, pytest.raises(error, match=complaint):
        thread.submit(signal_the_sender)
        right.send_bytes(bytes(LARGER_THAN_THE_RING))
    signal.signal(signal.SIGUSR1, previous)


def test_closing_ends_the_waits_of_other_threads():
    left, right = shmpipe.Pipe()
    listener = shmpipe.Listener()
    with ThreadPoolExecutor(3) as threads:
        waits = [threads.submit(left.recv), threads.submit(listener.accept)]
        waits.append(threads.submit(left.send_bytes, bytes(LARGER_THAN_THE_RING)))
        until(lambda: is_receiving(left) and right.poll())
        left.close()
        listener.close()
        for wait in waits:
            with pytest.raises(OSError, match="closed"):
                wait.result(DEADLINE)
    with pytest.raises(EOFError):
        right.recv()


def test_threads_that_share_a_direction_never_mix_their_messages():
    left, right = shmpipe.Pipe()
    messages = [bytes([number]) * (number * 70_000) for number in range(24)]
    with ThreadPoolExecutor(3) as senders, ThreadPoolExecutor(3) as receivers:
        received = receivers.map(lambda _: right.recv_bytes(), messages, timeout=DEADLINE)
        list(senders.map(left.send_bytes, messages, timeout=DEADLINE))
        assert sorted(received) == messages


def test_a_child_forked_while_a_thread_receives_can_use_and_close_the_end(fork, start):
    left, right = shmpipe.Pipe()

    def send_then_close():
        left.send("from the child")
        left.close()
        threading.Event().wait()

    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(left.recv)
        until(lambda: is_receiving(left))
        start(fork, send_then_close)
        assert right.recv() == "from the child"
        right.send("to the thread")
        assert received.result(DEADLINE) == "to the thread"
    left.close()
    with pytest.raises(EOFError):
        right.recv()


def test_a_child_waits_on_an_end_that_its_parent_waited_on(fork, start):
    left, right = shmpipe.Pipe()
    assert shmpipe.wait([right], 0) == []
    child = start(fork, lambda: (right.send("waiting"), shmpipe.wait([right]), right.send(right.recv() + 1)))
    assert left.recv() == "waiting"
    left.send(1)
    assert left.recv() == 2
    finish(child)


def test_a_sender_killed_at_any_moment_leaves_only_whole_messages(fork, start):
    def flood(end):
        for number in range(1 << 30):
            end.send((number, bytes(number % 5 * 400_000)))

    chance = random.Random(7)
    for _ in range(10):
        here, there = shmpipe.Pipe()
        child = start(fork, flood, there)
        there.close()
        threading.Timer(chance.uniform(0, 0.02), child.kill).start()
        with pytest.raises(EOFError):
            for number in range(1 << 30):
                assert here.recv() == (number, bytes(number % 5 * 400_000))


def test_processes_that_share_an_end_go_on_while_one_after_another_is_killed(fork, start):
    def flood(sender):
        for number in range(1 << 30):
            there.send((sender, number, bytes([sender]) * (number % 4 * 300_000), shmpipe.share([number])))

    def receive_from(wanted, count):
        for _ in range(count):
            sender = None
            while sender != wanted:
                sender, number, filler, array = here.recv()
                assert number == array[0] == received[sender]
                assert filler == bytes([sender]) * (number % 4 * 300_000)
                received[sender] += 1

    (here, there), received = shmpipe.Pipe(), [0] * 9
    survivor = start(fork, flood, 0)
    for sender in range(1, len(received)):
        victim = start(fork, flood, sender)
        receive_from(sender, 2)
        victim.kill()
        receive_from(0, 3)
    assert survivor.is_alive()


def test_ctrl_c_and_close_end_a_send_that_waits_behind_another_process(fork, start):
    here, there = shmpipe.Pipe()
    start(fork, there.send_bytes, bytes(LARGER_THAN_THE_RING))
    until(there._parts()[1].locked)
    with interrupted():
        there.send(1)
    threading.Timer(MOMENT, there.close).start()
    with pytest.raises(OSError, match="closed"):
        there.send(2)
    assert here.recv_bytes() == bytes(LARGER_THAN_THE_RING)


def test_a_wait_lets_other_threads_run_and_burns_no_cpu():
    left, right = shmpipe.Pipe()

    def cpu_seconds_of(wait):
        before = time.thread_time()
        wait()
        return time.thread_time() - before

    with ThreadPoolExecutor(2) as threads:
        receive = threads.submit(cpu_seconds_of, right.recv)
        until(lambda: is_receiving(right))
        assert cpu_seconds_of(lambda: shmpipe.wait([left, right], 0.3)) < 0.1
        left.send(1)
        assert receive.result(DEADLINE) < 0.1


def test_what_multiprocessing_can_send_crosses_too():
    left, right = shmpipe.Pipe()
    near, far = socket.socketpair()
    with near, far:
        left.send(far)
        with right.recv() as copy:
            copy.send(b"x")
        assert near.recv(1) == b"x"


def test_closed_connections_leave_no_descriptors():
    def use_and_close():
        with shmpipe.Listener() as listener, shmpipe.Client(listener.address) as client:
            server, (left, right) = listener.accept(), shmpipe.Pipe()
            client.send(left)
            server.recv().send(1)
            assert shmpipe.wait([right, server]) == [right]

    use_and_close()
    before = open_descriptors()
    for _ in range(20):
        use_and_close()
    assert open_descriptors() <= before
