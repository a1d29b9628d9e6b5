"""The awaitable forms of every call that waits."""

import asyncio
import contextlib
import itertools
import os
import random
import time

import pytest
from support import DEADLINE, MOMENT, finish, open_descriptors, until

import shmpipe


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, DEADLINE))


async def waiting(coroutine):
    """A task that has run up to its first wait."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    assert not task.done()
    return task


async def asleep(coroutine):
    """A task that has had time to give up spinning."""
    task = await waiting(coroutine)
    await asyncio.sleep(MOMENT)
    assert not task.done()
    return task


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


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


def test_after_a_cancelled_send_nothing_is_ready():
    async def main():
        left, right = shmpipe.Pipe()
        await cancel(await waiting(left.send_bytes_async(bytes(3 << 20))))
        assert not right.poll()

    run(main())


def test_tasks_send_in_the_order_of_their_calls():
    async def main():
        left, right = shmpipe.Pipe()
        sizes = [3 << 20 if number == 50 else number for number in range(100)]
        sent = asyncio.gather(*(left.send_bytes_async(bytes(size)) for size in sizes))
        assert [len(await right.recv_bytes_async()) for _ in sizes] == sizes
        await sent

    run(main())


def test_a_task_that_never_has_to_wait_lets_the_others_run():
    (left, right), queue, lock = shmpipe.Pipe(), shmpipe.Queue(), shmpipe.Lock()

    async def turns_during(call):
        turns = []
        asyncio.get_running_loop().call_soon(turns.append, None)
        for _ in range(100):
            await call()
        return len(turns)

    async def take_lock():
        async with lock:
            pass

    calls = [lambda: left.send_async(1), right.recv_async, lambda: queue.put_async(1), queue.get_async]
    assert [run(turns_during(call)) for call in [*calls, take_lock]] == [1] * 5


def test_waits_leave_no_descriptor_and_no_thread():
    async def main():
        (left, right), queue = shmpipe.Pipe(), shmpipe.Queue()
        with left, right:
            for wait in (right.recv_async, queue.get_async):
                for _ in range(20):
                    with pytest.raises(TimeoutError):
                        await asyncio.wait_for(wait(), 0.001)
            assert threads() <= threads_before + 1
        queue.close()

    def threads():
        return len(os.listdir("/proc/self/task"))

    shmpipe.Pipe()
    descriptors, threads_before = open_descriptors(), threads()
    run(main())
    until(lambda: threads() <= threads_before and open_descriptors() <= descriptors)


def test_no_item_is_lost_or_doubled_while_gets_and_puts_are_cancelled_at_random(fork, start):
    requests, replies, chance = shmpipe.Queue(2), shmpipe.Queue(2), random.Random(1)

    def echo():
        while True:
            replies.put(requests.get())
            time.sleep(chance.choice([0, 0, 0.001]))

    async def persist(call, *args):
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(chance.uniform(0, 0.001)):
                    return await call(*args)

    async def put_all():
        for number in range(300):
            await persist(requests.put_async, number)

    async def get_some():
        return [await persist(replies.get_async) for _ in range(100)]

    async def main():
        _, *parts = await asyncio.gather(put_all(), get_some(), get_some(), get_some())
        assert sorted(itertools.chain(*parts)) == list(range(300))

    start(fork, echo)
    run(main())


def test_closing_a_queue_ends_the_waits_of_tasks():
    async def main():
        queue = shmpipe.Queue()
        getting = await asleep(queue.get_async())
        queue.close()
        with pytest.raises(ValueError, match="closed"):
            await getting

    run(main())


@pytest.mark.parametrize("kind", [shmpipe.Lock, shmpipe.RLock, shmpipe.BoundedSemaphore, shmpipe.Condition])
def test_tasks_of_several_processes_hold_a_lock_one_at_a_time(kind, fork, start):
    lock, total = kind(), shmpipe.zeros(1, int)

    async def add():
        for _ in range(50):
            async with lock:
                seen = int(total[0])
                await asyncio.sleep(0)
                total[0] = seen + 1

    async def main():
        await asyncio.gather(add(), add(), add())

    child = start(fork, lambda: run(main()))
    run(main())
    finish(child)
    assert total[0] == 300


def test_a_task_takes_a_reentrant_lock_again_while_another_waits():
    async def main():
        lock = shmpipe.RLock()
        async with lock:
            other = await asleep(lock.acquire_async())
            async with lock:
                assert not other.done()
        assert await other

    run(main())


def test_a_cancelled_acquire_takes_nothing_and_a_dead_holder_is_reported(fork, start):
    lock, holding = shmpipe.Lock(), shmpipe.Event()
    child = start(fork, lambda: (lock.acquire(), holding.set(), time.sleep(DEADLINE)))

    async def main():
        await holding.wait_async()
        await cancel(await asleep(lock.acquire_async()))
        # Without a GIL, a task keeps the warning filters that it was made under.
        with pytest.warns(shmpipe.HolderDiedWarning):
            taking = await asleep(lock.acquire_async())
            child.kill()
            await taking
        lock.release()
        assert not lock.locked()

    run(main())


def test_every_task_sees_an_event_a_zero_and_a_finished_queue_however_brief():
    event, counter, queue = shmpipe.Event(), shmpipe.Counter(1), shmpipe.JoinableQueue()
    queue.put(None)

    async def main():
        waits = [
            wait() for wait in (event.wait_async, counter.wait_async, queue.join_async) for _ in range(50)
        ]
        together = await asleep(asyncio.wait([asyncio.create_task(wait) for wait in waits]))
        (
            event.set(),
            event.clear(),
            counter.decrement(),
            counter.increment(),
            queue.task_done(),
            queue.put(None),
        )
        assert all(task.result() for task in (await together)[0])

    run(main())


@pytest.mark.parametrize("kind", [shmpipe.Lock, shmpipe.RLock])
def test_a_cancelled_wait_on_a_condition_passes_its_notification_on(kind):
    condition = shmpipe.Condition(kind())

    async def wait():
        async with condition:
            return await condition.wait_async()

    async def main():
        first, second, third = [await asleep(wait()) for _ in range(3)]
        async with condition:
            condition.notify()
            first.cancel()
        assert await second and first.cancelled()
        await asyncio.sleep(MOMENT)
        assert not third.done()
        await cancel(third)
        assert not condition.locked()

    run(main())
