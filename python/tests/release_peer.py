"""A program written against 0.1.0, which runs with both that release and today's package.

Its arguments are the name of a function here, and that function's own.
"""

import asyncio
import inspect
import json
import sys
import time

import numpy as np

import shmpipe

AUTHKEY = b"secret"
PLAIN = [None, 7, 2.5, "text", b"bytes", bytearray(b"array"), {"key": (1, [2])}, bytes(range(256)) * 20_000]
DTYPES = ["?", "i1", ">u4", "f2", "c16", "M8[ns]", "S3", "U2", [("x", "f4", (2,)), ("name", "S2")]]
KEYS = ["plain", "", "a/b%\n", "é" * 300, -7, 1 << 900, False]
PROTOCOLS = {
    f"__{name}__"
    for name in ["enter", "exit", "len", "iter", "contains", "getitem", "setitem", "delitem", "class_getitem"]
}


def describe():
    """Prints each public name, with its parameters if it is called and its bases if it is a class."""
    found = {}
    for name in shmpipe.__all__:
        thing = getattr(shmpipe, name)
        found[name] = {"parameters": parameters(thing), "bases": []}
        if isinstance(thing, type):
            public = [base for base in thing.__mro__ if not base.__module__.startswith("shmpipe._")]
            found[name]["bases"] = [base.__name__ for base in public if not base.__name__.startswith("_")]
            for member in dir(thing):
                if not member.startswith("_") or member in PROTOCOLS:
                    found[f"{name}.{member}"] = {
                        "parameters": parameters(getattr(thing, member)),
                        "bases": [],
                    }
    print(json.dumps(found))


def parameters(thing):
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return None
    return [
        (each.name, each.kind.name, spell(each.default))
        for each in signature.parameters.values()
        if each.name != "self"
    ]


def spell(default):
    if default is inspect.Parameter.empty:
        return None
    return "a sentinel" if type(default) is object else repr(default)


def sample(dtype):
    return np.arange(6).astype(dtype).reshape(2, 3)


def store(directory):
    for index, dtype in enumerate(DTYPES):
        for order in "CF":
            shmpipe.create(f"{order}{index}", (2, 3), dtype, order=order, directory=directory)[:] = sample(
                dtype
            )
    shmpipe.create("empty", (0, 3), directory=directory)
    shmpipe.create("scalar", (), directory=directory)[()] = 2.5
    stored = shmpipe.SharedDict.create("dict", directory=directory)
    for key in KEYS:
        stored[key] = {key: sample("f8"), "objects": PLAIN, "masked": np.ma.masked_less(sample("i4"), 2)}


def load(directory):
    assert len(shmpipe.list_arrays(directory=directory)) == 2 * len(DTYPES) + 2
    for index, dtype in enumerate(DTYPES):
        for order in "CF":
            array = shmpipe.attach(f"{order}{index}", directory=directory)
            assert array.dtype == dtype and array.flags[order] and np.array_equal(array, sample(dtype))
    assert shmpipe.attach("empty", directory=directory).shape == (0, 3)
    assert shmpipe.attach("scalar", directory=directory)[()] == 2.5
    stored = shmpipe.SharedDict.attach("dict", directory=directory).to_dict()
    assert set(stored) == set(KEYS)
    for key, value in stored.items():
        assert np.array_equal(value[key], sample("f8")) and value["objects"] == PLAIN
        assert value["masked"].tolist() == [[None, None, 2], [3, 4, 5]]


def listen(address, turn):
    with shmpipe.Listener(address, authkey=AUTHKEY) as listener:
        converse(listener.accept(), turn == "lead")


def connect(address, turn):
    while True:
        try:
            connection = shmpipe.Client(address, authkey=AUTHKEY)
        except (FileNotFoundError, ConnectionRefusedError):
            time.sleep(0.005)
        else:
            return converse(connection, turn == "lead")


def converse(connection, leads):
    for gives in (leads, not leads):
        (give if gives else take)(connection)
    asyncio.run(echo(connection, leads))
    if leads:
        connection.close()
    else:
        try:
            connection.recv()
        except EOFError:
            return
        raise AssertionError("a message came after the last")


async def echo(connection, leads):
    for message in PLAIN:
        if leads:
            await connection.send_async(message)
        assert await connection.recv_async() == message
        if not leads:
            await connection.send_async(message)


def give_values(put):
    """Returns the arrays that the other side writes to."""
    shared, named = shmpipe.zeros((4, 4), "i4"), shmpipe.create("named", 4, temporary=True, replace=True)
    for message in PLAIN:
        put(message)
    put((sample("f4"), np.arange(100_000.0), shmpipe.share(np.ma.masked_less(sample("i4"), 2))))
    put((shared[1::2].T, named[1:]))
    return shared, named


def take_values(get):
    for message in PLAIN:
        assert (received := get()) == message and type(received) is type(message)
    small, large, masked = get()
    assert np.array_equal(small, sample("f4")) and np.array_equal(large, np.arange(100_000.0))
    assert masked.tolist() == [[None, None, 2], [3, 4, 5]]
    for array in get():
        array[:] = 1


def give(connection):
    (here, there), (reader, writer) = shmpipe.Pipe(), shmpipe.Pipe(False)
    queue, joinable = shmpipe.Queue(3), shmpipe.JoinableQueue()
    locks = [shmpipe.Lock(), shmpipe.RLock(), shmpipe.Semaphore(), shmpipe.BoundedSemaphore()]
    event, counter, condition = shmpipe.Event(), shmpipe.Counter(1), shmpipe.Condition()
    stored = shmpipe.SharedDict.create("dict", temporary=True, replace=True)
    for lock in locks:
        lock.acquire()
    connection.send((there, writer, queue, joinable, locks, event, counter, condition, stored))
    there.close()
    writer.close()

    for put in (connection.send, here.send, queue.put, joinable.put):
        shared, named = give_values(put)
        assert reader.recv_bytes() == b"written"
        assert (shared.sum(axis=1).tolist(), named.tolist()) == ([0, 4, 0, 4], [0, 1, 1, 1])
    joinable.join()

    assert event.wait() and stored["key"] == "value"
    with condition:
        for lock in locks:
            lock.release()
        assert condition.wait()
    assert counter.wait()


def take(connection):
    end, writer, queue, joinable, locks, event, counter, condition, stored = connection.recv()
    for get in (connection.recv, end.recv, queue.get, joinable.get):
        take_values(get)
        writer.send_bytes(b"written")
    for _ in range(len(PLAIN) + 2):
        joinable.task_done()

    assert not any(lock.acquire(False) for lock in locks)
    stored["key"] = "value"
    event.set()
    for lock in locks:
        assert lock.acquire()
        lock.release()
    with condition:
        condition.notify()
    counter.decrement()


def whereabouts():
    print(shmpipe.__file__)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
