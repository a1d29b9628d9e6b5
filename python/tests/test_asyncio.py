"""The asyncio forms of connections and listeners."""

import asyncio
import os

import pytest
from support import DEADLINE, finish

import shmpipe


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, DEADLINE))


async def waiting(coroutine):
    """A task that has run up to its first wait."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    assert not task.done()
    return task


def ask(address):
    with shmpipe.Client(address) as client:
        for number in range(200):
            client.send(number)
            assert client.recv() == number * 2


def test_one_loop_serves_blocking_clients_in_other_processes(fork, start):
    async def serve(connection):
        with connection, pytest.raises(EOFError):
            while True:
                await connection.send_async(2 * await connection.recv_async())

    async def main():
        async with asyncio.TaskGroup() as tasks:
            for _ in clients:
                tasks.create_task(serve(await listener.accept_async()))

    with shmpipe.Listener() as listener:
        clients = [start(fork, ask, listener.address) for _ in range(3)]
        run(main())
    for client in clients:
        finish(client)


@pytest.mark.parametrize("authkey", [None, b"secret"])
def test_large_messages_cross_both_ways_at_once_in_one_loop(authkey):
    messages = [os.urandom(3 << 20) for _ in range(3)]

    async def exchange(end):
        sent = asyncio.gather(*map(end.send_bytes_async, messages))
        assert [await end.recv_bytes_async() for _ in messages] == messages
        await sent

    async def main():
        with shmpipe.Listener(authkey=authkey) as listener:
            connecting = shmpipe.connect_async(listener.address, authkey=authkey)
            await asyncio.gather(*map(exchange, await asyncio.gather(connecting, listener.accept_async())))

    run(main())


def test_a_cancelled_receive_loses_nothing_even_in_the_middle_of_a_message():
    async def main():
        left, right = shmpipe.Pipe()
        message = os.urandom(3 << 20)
        sending = await waiting(left.send_bytes_async(message))
        (await waiting(right.recv_bytes_async())).cancel()
        assert await right.recv_bytes_async() == message
        await sending

    run(main())


def test_a_cancelled_send_delivers_no_part_of_its_message():
    async def main():
        left, right = shmpipe.Pipe()
        (await waiting(left.send_bytes_async(bytes(3 << 20)))).cancel()
        _, received = await asyncio.gather(left.send_bytes_async(b"<next>", 1, 4), right.recv_bytes_async())
        assert received == b"next"

    run(main())


def test_a_task_takes_turns_with_another_process_also_when_it_is_cancelled(fork, start):
    async def main():
        (left, right), message = shmpipe.Pipe(), os.urandom(3 << 20)
        for cancel in (False, True):
            sending = await waiting(left.send_bytes_async(message))
            child = start(fork, left.send_bytes, b"from the child")
            if cancel:
                sending.cancel()
            else:
                assert await right.recv_bytes_async() == message
            assert await right.recv_bytes_async() == b"from the child"
            finish(child)

    run(main())


def test_tasks_that_receive_together_each_get_one_message():
    async def main():
        left, right = shmpipe.Pipe()
        tasks = [await waiting(right.recv_async()) for _ in range(3)]
        for number in range(3):
            left.send(number)
        assert sorted(await asyncio.gather(*tasks)) == [0, 1, 2]

    run(main())


def test_closing_ends_the_waits_of_tasks():
    async def main():
        (left, _right), listener = shmpipe.Pipe(), shmpipe.Listener()
        waits = [left.recv_async(), left.send_bytes_async(bytes(3 << 20)), listener.accept_async()]
        tasks = [await waiting(wait) for wait in waits]
        left.close()
        listener.close()
        for task in tasks:
            with pytest.raises(OSError, match="closed"):
                await task

    run(main())


def test_a_killed_peer_ends_a_receive(fork, start):
    here, there = shmpipe.Pipe()
    child = start(fork, there.recv)
    there.close()

    async def main():
        receiving = await waiting(here.recv_async())
        child.kill()
        with pytest.raises(EOFError):
            await receiving

    run(main())


def test_a_connection_moves_between_loops_and_blocking_calls():
    left, right = shmpipe.Pipe()
    for number in range(3):
        run(left.send_async(number))
        assert right.recv() == number
        right.send(number)
        assert run(left.recv_async()) == number
