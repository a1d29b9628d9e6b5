"""Plain buffers, and peers of other users. The peers in Rust and C are in c/tests/."""

import asyncio
import gc
import os
import uuid

import numpy as np
import pytest
from support import finish

import shmpipe

SERVER, CLIENT = 61_001, 61_002


def test_an_array_arrives_as_its_bytes_in_place_and_outlives_the_senders():
    here, there = shmpipe.Pipe()
    grid = shmpipe.share(np.arange(12, dtype="i4").reshape(3, 4))
    here.send_buffers(bytearray(b"note"), (grid[1:], grid.T, grid[3:], grid[2, 3, ...]))
    message, [rows, transposed, nothing, last] = there.recv_buffers()
    assert (message, rows.dtype, nothing.size, last.view("i4").tolist()) == (b"note", np.uint8, 0, [11])
    rows.view("i4")[0] = -1
    assert grid[1, 0] == -1 and shmpipe.is_shared(rows)
    del grid, rows, last
    gc.collect()
    there.send_buffers(b"", [transposed[12:20]])
    assert here.recv_buffers()[1][0].view("i4").tolist() == [3, -1]


def test_plain_messages_and_buffers_meet_either_receive():
    here, there = shmpipe.Pipe()
    here.send_bytes(b"bare")
    here.send_buffers(b"dropped", [shmpipe.zeros(1)])
    here.send((shmpipe.Lock(), shmpipe.zeros(2)))
    assert there.recv_buffers() == (b"bare", []) and there.recv_bytes() == b"dropped"
    assert [array.size for array in there.recv_buffers()[1]] == [16]


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda _: [np.zeros(4)], ValueError),
        (lambda _: [shmpipe.zeros(4)[::2]], ValueError),
        (lambda _: [shmpipe.zeros(4)[::-1]], ValueError),
        (lambda directory: [shmpipe.create("named", 4, directory=directory)], ValueError),
        (lambda _: [np.lib.stride_tricks.as_strided(shmpipe.zeros(4), (400,))], ValueError),
        (lambda _: shmpipe.zeros((2, 2)), TypeError),
        (lambda _: [b"bytes"], TypeError),
    ],
)
def test_what_is_not_a_buffer_is_refused_and_nothing_is_sent(tmp_path, make, error):
    here, there = shmpipe.Pipe()
    with pytest.raises(error):
        here.send_buffers(b"", make(tmp_path))
    assert not there.poll()


def test_buffers_are_awaitable():
    async def exchange():
        (here, there), array, large = shmpipe.Pipe(), shmpipe.zeros(3, "u1"), bytes(5 << 20)
        (message, [same]), _ = await asyncio.gather(
            there.recv_buffers_async(), here.send_buffers_async(large, [array])
        )
        same[1] = 7
        assert message == large and array.tolist() == [0, 7, 0]

    asyncio.run(exchange())


def become(user):
    os.setgroups([]), os.setgid(user), os.setuid(user)


def serve(address, allowed, listening):
    become(SERVER)
    with shmpipe.Listener(address, allow_users=allowed) as listener:
        listening.set()
        connection = listener.accept()
        connection.send_bytes(connection.recv_bytes())


def ask(address, allowed, in_asyncio, is_let_in):
    become(CLIENT)
    try:
        if in_asyncio:
            connection = asyncio.run(shmpipe.connect_async(address, allow_users=allowed))
        else:
            connection = shmpipe.Client(address, allow_users=allowed)
        connection.send_bytes(b"hello")
        assert connection.recv_bytes() == b"hello" and is_let_in
    except ConnectionRefusedError:
        assert not is_let_in


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become other users")
@pytest.mark.parametrize(
    ("server_allows", "client_allows", "in_asyncio", "is_let_in"),
    [
        ([CLIENT], {SERVER}, False, True),
        ("any", "any", False, True),
        ((1, CLIENT), [SERVER], True, True),
        ((), "any", False, False),
        ([CLIENT + 1], "any", False, False),
        ("any", (), False, False),
    ],
)
def test_other_users_talk_only_if_each_allows_the_other(
    fork, start, server_allows, client_allows, in_asyncio, is_let_in
):
    address, listening = f"shmpipe-test-{uuid.uuid4()}", fork.Event()
    start(fork, serve, address, server_allows, listening)
    listening.wait()
    finish(start(fork, ask, address, client_allows, in_asyncio, is_let_in))


@pytest.mark.parametrize("users", ["all", "1000", ["1000"], [-1], [1 << 32], 1000, None, True, b"any"])
def test_a_list_of_users_that_makes_no_sense_is_refused(users):
    with pytest.raises((TypeError, ValueError), match="allow_users must be"):
        shmpipe.Listener(allow_users=users)
