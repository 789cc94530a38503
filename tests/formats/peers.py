"""The other end of a socket, written from the manual with plain ZeroMQ."""

import contextlib
import threading
import time
from concurrent.futures import Future

import msgpack
import numpy as np
import zmq
from formats.streams import slot_samples

TIMEOUT = 30


@contextlib.contextmanager
def plain_socket(socket_type, address):
    with zmq.Context() as context, context.socket(socket_type) as socket:
        socket.linger, socket.sndtimeo, socket.rcvtimeo = 0, TIMEOUT * 1000, TIMEOUT * 1000
        if socket_type == zmq.PULL:
            socket.rcvhwm = 1
            socket.connect(address)
        else:
            # The port of a socket that has just closed is freed a moment later.
            until(lambda: _bound(socket, address))
        yield socket


def _bound(socket, address):
    with contextlib.suppress(zmq.ZMQError):
        return socket.bind(address)


def slots_message(first, count, dtype=np.complex64, /, **changes):
    samples = slot_samples(first, count, dtype)
    name = "ci16" if dtype == np.int16 else "cf32"
    header = {"version": 1, "kind": "slots", "start": 1, "first": first, "dtype": name, "shape": samples.shape[:3]}
    return [msgpack.packb(header | changes), samples.tobytes()]


def end_message(first, start=1):
    return [msgpack.packb({"version": 1, "kind": "slots", "start": start, "first": first, "end": True})]


def in_background(function, *arguments):
    """A daemon thread, so that a test which fails does not leave the run waiting."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
