"""One set of behaviours, run against multiprocessing's connections and ours."""

import array
import errno
import multiprocessing
import multiprocessing.connection
import os
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import DEADLINE, finish, interrupted

import shmpipe


@pytest.fixture(params=[multiprocessing.connection, shmpipe], ids=["multiprocessing", "shmpipe"])
def api(request):
    return request.param


@pytest.fixture
def ends(api):
    left, right = api.Pipe()
    with left, right:
        yield left, right


def echo(end):
    while (message := end.recv()) is not None:
        end.send(message)


def echo_at(module, address):
    echo({"shmpipe": shmpipe}.get(module, multiprocessing.connection).Client(address))


def test_objects_cross_in_both_directions_and_in_order(ends):
    left, right = ends
    loop = []
    loop.append(loop)
    objects = [None, 1, 2.5, "é", b"", (1, [2, {"3": {4}}]), range(3), list(range(1000)), len]
    for item in [*objects, loop]:
        left.send(item)
    assert [right.recv() for _ in objects] == objects
    assert (received := right.recv())[0] is received
    right.send("back")
    assert left.recv() == "back"


def test_a_child_echoes_through_a_pipe(api, context, start):
    here, there = api.Pipe()
    child = start(context, echo, there)
    for message in ["small", os.urandom(5 << 20)]:
        here.send(message)
        assert here.recv() == message
    here.send(None)
    finish(child)


def test_a_child_connects_to_a_listener(api, fork, start):
    with api.Listener() as listener:
        assert listener.last_accepted is None
        child = start(fork, echo_at, api.__name__, listener.address)
        with listener.accept() as server:
            assert listener.last_accepted == ""
            server.send([1])
            assert server.recv() == [1]
            server.send(None)
            finish(child)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((b"",), b""),
        ((b"abcdef", 2), b"cdef"),
        ((b"abcdef", 2, 3), b"cde"),
        ((b"abcdef", 6), b""),
        ((bytearray(b"abc"),), b"abc"),
        ((bytearray(),), b""),
        ((array.array("H", [0x4141, 0x4242]), 1), b"ABB"),
        ((np.full((2, 2), 0x4343, np.uint16),), b"C" * 8),
    ],
)
def test_send_bytes_takes_any_part_of_a_buffer(ends, arguments, expected):
    ends[0].send_bytes(*arguments)
    assert ends[1].recv_bytes() == expected


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((-1,), "offset is negative"),
        ((4,), "< offset"),
        ((0, -1), "size is negative"),
        ((1, 3), "offset . size"),
    ],
)
def test_send_bytes_refuses_a_part_outside_the_buffer(ends, arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        ends[0].send_bytes(b"abc", *arguments)


def test_what_cannot_be_sent_raises_and_sends_nothing(ends):
    with pytest.raises(TypeError):
        ends[0].send_bytes("text")
    with pytest.raises(TypeError):
        ends[0].send(threading.Lock())
    assert not ends[1].poll()


def test_recv_bytes_into_fills_from_the_offset(ends):
    ends[0].send_bytes(b"abcd")
    into = array.array("H", bytes(8))
    assert ends[1].recv_bytes_into(into, 2) == 4
    assert into.tobytes() == b"\0\0abcd\0\0"


def test_recv_bytes_into_hands_over_a_message_that_does_not_fit(ends):
    ends[0].send_bytes(b"abcd")
    for offset in (-1, 5):
        with pytest.raises(ValueError, match="offset"):
            ends[1].recv_bytes_into(bytearray(4), offset)
    with pytest.raises(multiprocessing.BufferTooShort) as caught:
        ends[1].recv_bytes_into(bytearray(4), 1)
    assert caught.value.args == (b"abcd",)


def test_recv_bytes_refuses_a_message_over_maxlength(ends):
    ends[0].send_bytes(b"abc")
    ends[0].send_bytes(b"abcd")
    with pytest.raises(ValueError, match="negative maxlength"):
        ends[1].recv_bytes(-1)
    assert ends[1].recv_bytes(3) == b"abc"
    with pytest.raises(OSError, match="bad message length"):
        ends[1].recv_bytes(3)


def test_poll_tells_of_messages_and_of_the_end(ends):
    left, right = ends
    assert [right.poll(), right.poll(-1), right.poll(0.01)] == [False] * 3
    left.send(1)
    assert right.poll(None) and right.poll()
    right.recv()
    assert not right.poll()
    left.close()
    assert right.poll(DEADLINE)


def test_a_close_gives_the_peer_its_messages_and_then_the_end(ends):
    left, right = ends
    left.send("last")
    left.close()
    assert right.recv() == "last"
    for receive in (right.recv, right.recv_bytes, lambda: right.recv_bytes_into(bytearray(1))):
        with pytest.raises(EOFError):
            receive()
    with pytest.raises(BrokenPipeError):
        right.send(1)


def test_dropping_an_end_closes_it(api):
    with pytest.raises(EOFError):
        api.Pipe()[0].recv()


def test_a_closed_connection_refuses_every_call(api, ends):
    with ends[0] as end:
        assert not end.closed
    assert end.closed
    end.close()
    for call in (end.recv, end.poll, end.fileno, lambda: end.send(1), lambda: api.wait([end])):
        with pytest.raises(OSError, match="handle is closed"):
            call()


def test_a_one_way_pipe_refuses_the_other_way(api):
    reader, writer = api.Pipe(duplex=False)
    assert (reader.readable, reader.writable, writer.readable, writer.writable) == (True, False, False, True)
    writer.send(1)
    assert reader.recv() == 1
    with pytest.raises(OSError, match="read-only"):
        reader.send(1)
    for call in (writer.recv, writer.poll):
        with pytest.raises(OSError, match="write-only"):
            call()


def test_a_killed_peer_leaves_its_messages_and_then_the_end(api, fork, start):
    here, there = api.Pipe()
    child = start(fork, lambda: (there.send("ready"), threading.Event().wait()))
    there.close()
    assert here.poll(DEADLINE)
    child.kill()
    assert here.recv() == "ready"
    with pytest.raises(EOFError):
        here.recv()


def test_processes_take_turns_on_one_end(ends, fork, start):
    for turn in range(3):
        finish(start(fork, ends[0].send, turn))
        ends[0].send("parent")
    assert [ends[1].recv() for _ in range(6)] == [0, "parent", 1, "parent", 2, "parent"]


def send_numbers(end, first):
    for number in range(first, first + 5000):
        end.send(number)


def test_processes_send_small_messages_on_one_end_at_the_same_time(api, context, start):
    reader, writer = api.Pipe(duplex=False)
    for first in (5000, 10_000):
        start(context, send_numbers, writer, first)
    with ThreadPoolExecutor(1) as thread:
        assert reader.poll(DEADLINE)
        thread.submit(send_numbers, writer, 0)
        assert sorted(reader.recv() for _ in range(15_000)) == list(range(15_000))


def test_one_thread_sends_while_another_receives(api, ends):
    left, right = ends
    with ThreadPoolExecutor(2) as threads:
        threads.submit(echo, right)
        received = threads.submit(lambda: [left.recv() for _ in range(2000)])
        for number in [*range(2000), None]:
            left.send(number)
        assert received.result(DEADLINE) == list(range(2000))


def test_wait_returns_what_is_ready(api, fork, start):
    (quiet, _keep), (busy, talker), (ended, leaver) = api.Pipe(), api.Pipe(), api.Pipe()
    near, far = socket.socketpair()
    with near, far:
        assert api.wait([quiet, busy, ended, near], 0.01) == []
        talker.send(1)
        leaver.close()
        far.send(b"x")
        assert set(api.wait([quiet, busy, ended, near])) == {busy, ended, near}
    busy.recv()
    child = start(fork, int)
    assert api.wait([quiet, busy, child.sentinel], DEADLINE) == [child.sentinel]


def test_wait_gathers_from_many_children_until_each_has_ended(api, fork, start):
    readers, received = [], []
    for _ in range(3):
        reader, writer = api.Pipe(duplex=False)
        start(fork, lambda writer: [writer.send(number) for number in range(300)], writer)
        writer.close()
        readers.append(reader)
    while readers:
        for reader in api.wait(readers):
            try:
                received.append(reader.recv())
            except EOFError:
                readers.remove(reader)
    assert sorted(received) == sorted(list(range(300)) * 3)


def test_the_descriptor_is_readable_while_messages_wait(ends):
    left, right = ends
    assert select.select([right], [], [], 0)[0] == []
    for _ in range(2):
        left.send(1)
        left.send(2)
        for expected in (1, 2):
            assert multiprocessing.connection.wait([right], DEADLINE) == [right]
            assert right.recv() == expected
        assert select.select([right], [], [], 0)[0] == []
    left.close()
    assert select.select([right], [], [], DEADLINE)[0] == [right]


def test_ctrl_c_ends_each_wait_and_leaves_the_connection_usable(api, ends):
    left, right = ends
    with api.Listener() as listener:
        for wait in (right.recv, lambda: right.poll(None), lambda: api.wait([right]), listener.accept):
            with interrupted():
                wait()
        with api.Client(listener.address), listener.accept():
            left.send("still here")
            assert right.recv() == "still here"


def test_a_listener_owns_its_socket_path(api, tmp_path):
    path = str(tmp_path / "socket")
    with pytest.raises(FileNotFoundError):
        api.Client(path)
    with api.Listener(path) as listener:
        assert listener.address == path
        with pytest.raises(OSError, match=f"Errno {errno.EADDRINUSE}"):
            api.Listener(path)
    assert not os.path.exists(path)
    with pytest.raises(OSError, match="listener is closed"):
        listener.accept()


def test_an_abstract_name_refuses_until_it_is_bound(api):
    name = "\0test-" + os.urandom(8).hex()
    with pytest.raises(ConnectionRefusedError):
        api.Client(name)
    with api.Listener(name) as listener, api.Client(name) as client, listener.accept() as server:
        client.send(1)
        assert server.recv() == 1


def test_an_authkey_must_match(api):
    with api.Listener(authkey=b"secret") as listener, ThreadPoolExecutor(1) as thread:
        accepted = thread.submit(listener.accept)
        with api.Client(listener.address, authkey=b"secret") as client, accepted.result() as server:
            client.send(1)
            assert server.recv() == 1
        refused = thread.submit(listener.accept)
        with pytest.raises(multiprocessing.AuthenticationError):
            api.Client(listener.address, authkey=b"guess")
        assert isinstance(refused.exception(), multiprocessing.AuthenticationError)
    with pytest.raises(TypeError, match="byte string"):
        api.Listener(authkey="text")
