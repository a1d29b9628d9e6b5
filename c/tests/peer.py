"""The Python side of the tests between languages; test_languages.py has the exchange."""

import sys

import numpy as np

import shmpipe


def serve(connection):
    message, [numbers] = connection.recv_buffers()
    numbers += 1
    copy = shmpipe.share(np.frombuffer(message, np.uint8))
    connection.send_buffers(b"done", [copy, copy])
    try:
        connection.recv_bytes()
    except EOFError:
        return
    raise AssertionError("a message came after the last")


def ask(connection):
    numbers = shmpipe.share(np.arange(6, dtype=np.uint8))
    connection.send_buffers(b"add one", [numbers[2:5]])
    message, copies = connection.recv_buffers()
    assert message == b"done" and numbers.tolist() == [0, 1, 3, 4, 5, 5]
    assert [copy.tobytes() for copy in copies] == [b"add one"] * 2


if __name__ == "__main__":
    side, address = sys.argv[1:]
    if side == "listen":
        with shmpipe.Listener(address) as listener:
            print("listening", flush=True)
            serve(listener.accept())
    else:
        with shmpipe.Client(address) as client:
            ask(client)
