"""The descriptors of shmpipe.multiprocessing's pipes and queues, which programs wait on and write to."""

import asyncio
import multiprocessing.connection
import os
import random
import select
import sys
from multiprocessing.reduction import recv_handle, send_handle

import pytest
from support import DEADLINE, MOMENT, finish, interrupted, open_descriptors, run

import shmpipe.multiprocessing as mp

FORK = mp.get_context("fork")
WAITS = {"ours": mp.connection.wait, "standard": multiprocessing.connection.wait}


def is_readable(descriptor, timeout=0):
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(timeout * 1000))


@pytest.mark.parametrize("seed", range(20))
def test_messages_and_raw_bytes_keep_their_order_and_select_tells_the_truth(seed):
    chance, waiting, (here, there) = random.Random(seed), [], mp.Pipe()
    descriptor = None
    for step in range(150):
        match chance.choice(["send", "send", "raw", "receive", "receive", "receive", "expose"]):
            case "send":
                here.send(step)
                waiting.append(step)
            case "raw" if seed % 2:
                os.write(here.fileno(), b"r")
                waiting.append("raw")
            case "receive" if waiting:
                if (expected := waiting.pop(0)) == "raw":
                    assert os.read(there.fileno(), 1) == b"r"
                else:
                    assert there.recv() == expected
            case "expose" if step > seed:
                descriptor = there.fileno()
        if descriptor is not None:
            assert is_readable(descriptor) == there.poll() == bool(waiting)


def test_handles_can_be_sent_between_messages(start):
    here, there = mp.Pipe()

    def write_to_each():
        for text in iter(there.recv, None):
            with open(recv_handle(there), "w") as file:
                file.write(text)
            there.send("written")

    child = start(FORK, write_to_each)
    for number in range(300):
        reader, writer = os.pipe()
        here.send(str(number))
        send_handle(here, writer, child.pid)
        os.close(writer)
        assert here.recv() == "written"
        with open(reader) as file:
            assert file.read() == str(number)


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_no_message_of_several_senders_is_missed_or_imagined(wait, start):
    reader, writer = mp.Pipe(False)

    def send():
        for number in range(2000):
            writer.send(number)
            if number % 7 == 0:
                os.sched_yield()

    senders = [start(FORK, send) for _ in range(2)]
    total = 0
    for _ in range(4000):
        assert wait([reader], DEADLINE) == [reader]
        total += reader.recv()
    assert total == 2 * sum(range(2000))
    for sender in senders:
        finish(sender)
    assert wait([reader], 0) == []
    writer.close()
    assert wait([reader], DEADLINE) == [reader]
    with pytest.raises(EOFError):
        reader.recv()


def test_an_event_loop_is_called_once_for_each_message(start):
    here, there = mp.Pipe()
    start(FORK, lambda: [there.send(number + 1) for number in iter(there.recv, None)])

    async def count_to(last):
        loop = asyncio.get_running_loop()
        done = loop.create_future()

        def on_readable():
            # It would block for ever if no message had come.
            number = here.recv()
            done.set_result(number) if number == last else here.send(number)

        loop.add_reader(here.fileno(), on_readable)
        here.send(0)
        return await asyncio.wait_for(done, DEADLINE)

    assert asyncio.run(count_to(1000)) == 1000


def test_select_announces_a_message_that_is_larger_than_the_ring(start):
    reader, writer = mp.Pipe(False)
    descriptor = reader.fileno()
    start(FORK, writer.send_bytes, bytes(8 << 20))
    assert is_readable(descriptor, DEADLINE)
    assert len(reader.recv_bytes()) == 8 << 20
    assert not is_readable(descriptor)


def test_a_send_that_fails_announces_nothing():
    here, there = mp.Pipe()
    descriptor = there.fileno()
    with pytest.raises(Exception, match="lambda"):
        here.send(lambda: None)
    with pytest.raises(ValueError):
        here.send_bytes(b"abc", 4)
    with pytest.raises(TypeError):
        here.send_bytes("text")
    assert not is_readable(descriptor)
    with interrupted():
        here.send_bytes(bytes(8 << 20))
    assert multiprocessing.connection.wait([there], 0) == []


def test_a_pipe_can_capture_the_output_of_a_child(start):
    reader, writer = mp.Pipe(False)

    def speak():
        os.dup2(writer.fileno(), 1)
        os.write(1, b"\xfe spoken")

    finish(start(FORK, speak))
    descriptor = reader.fileno()
    assert reader.poll(DEADLINE)
    assert os.read(descriptor, 100) == b"\xfe spoken"


def relay(first, second):
    first.send("through")
    second.send(second.recv())


def test_both_ends_of_a_pipe_can_be_given_to_one_child(context, start):
    first, second = mp.Pipe()
    finish(start(context, relay, first, second))
    assert first.recv() == "through"


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
@pytest.mark.parametrize("kind", ["Queue", "SimpleQueue"])
def test_a_program_can_wait_for_the_readers_of_several_queues(kind, wait, start):
    idle, busy = getattr(mp, kind)(), getattr(mp, kind)()
    readers = [idle._reader, busy._reader]
    busy.put("early")
    assert wait(readers, DEADLINE) == [busy._reader]
    assert busy.get() == "early"
    assert wait(readers, MOMENT) == []
    start(mp.get_context("forkserver"), busy.put, "late")
    assert wait(readers, DEADLINE) == [busy._reader]
    with busy._rlock:
        assert busy._reader.poll(DEADLINE)
        assert busy._reader.recv() == "late"
    assert wait(readers, 0) == []
    busy._writer.send("direct")
    assert busy.get() == "direct"


def test_closed_pipes_and_queues_keep_no_descriptor():
    def use_and_close():
        used = [*mp.Pipe(), mp.Queue(), mp.JoinableQueue(), mp.SimpleQueue()]
        for item in used:
            (item.put if hasattr(item, "put") else item.send)(1)
        for item in used:
            item.close()
        return used

    kept = use_and_close()
    before = open_descriptors()
    kept += use_and_close()
    assert open_descriptors() <= before


def number_each(sends):
    for number, send in enumerate(sends):
        send(number)


def test_a_child_of_the_fork_server_takes_dozens_of_pipes_and_queues(start):
    pipes, queues = [mp.Pipe() for _ in range(20)], [mp.Queue() for _ in range(40)]
    sends = [end.send for end, _ in pipes] + [queue.put for queue in queues]
    finish(start(mp.get_context("forkserver"), number_each, sends))
    assert [end.recv() for _, end in pipes] + [queue.get() for queue in queues] == list(range(60))


MANY = """
import resource, sys
import shmpipe.multiprocessing as mp

resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
made = [getattr(mp, sys.argv[1])() for _ in range(350)]
calls = [(it[0].send, it[1].recv) if sys.argv[1] == "Pipe" else (it.put, it.get) for it in made]
for number, (send, _) in enumerate(calls):
    send(number)
assert [receive() for _, receive in calls] == list(range(350))
"""


@pytest.mark.parametrize("kind", ["Pipe", "Queue", "JoinableQueue", "SimpleQueue"])
def test_hundreds_fit_under_the_usual_descriptor_limit(kind):
    assert run(sys.executable, "-c", MANY, kind).stderr == ""
