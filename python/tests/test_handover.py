"""Descriptors in pickles, with the ends of a pipe as the example."""

import pickle

import pytest
from support import DEADLINE, finish

import shmpipe


def greet(end):
    end.send("hello")


def greet_through(queue):
    greet(queue.get(timeout=DEADLINE))


def greet_twice(end, same_end):
    greet(end)
    greet(same_end)


def test_an_end_is_a_process_argument_and_closes_with_the_child(context, start):
    here, there = shmpipe.Pipe()
    child = start(context, greet_twice, there, there)
    there.close()
    assert [here.recv(), here.recv()] == ["hello", "hello"]
    with pytest.raises(EOFError):
        here.recv()
    finish(child)


def test_an_end_crosses_the_standard_queue(context, start):
    queue = context.Queue()
    child = start(context, greet_through, queue)
    here, there = shmpipe.Pipe()
    queue.put(there)
    assert here.recv() == "hello"
    finish(child)


def test_an_end_is_the_argument_of_a_standard_pool_job(context):
    with context.Pool(1) as pool:
        here, there = shmpipe.Pipe()
        pool.apply(greet, (there,))
        assert here.recv() == "hello"


def test_an_end_crosses_a_pipe_and_outlives_the_senders_copy():
    left, right = shmpipe.Pipe()
    here, there = shmpipe.Pipe()
    left.send({"end": there})
    there.close()
    greet(right.recv()["end"])
    assert here.recv() == "hello"


def test_plain_pickle_refuses_an_end():
    with pytest.raises(TypeError, match="plain pickle"):
        pickle.dumps(shmpipe.Pipe()[0])
