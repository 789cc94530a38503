import socket
import time

import msgpack
import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket, until
from formats.streams import AIR, estimates, frames, free_address, receive, running

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.sinks.estimates_socket import EstimatesSocket
from rxpipe.blocks.sinks.iq_socket import IqSocket
from rxpipe.blocks.sources.socket import SocketSource
from rxpipe.errors import RunError

TESTBED = Air()  # its frames are large enough to be sent uncopied, and to fill the kernel's buffers


@pytest.fixture(params=["tcp", "ipc"])
def address(request, tmp_path):
    return free_address(request.param, tmp_path)


def send(address, setup, count, dtype=np.complex64):
    with running(IqSocket(address=address), setup) as sink:
        for frame in range(count):
            sink.process(frames=frames(frame, 1, dtype, setup.air))


def headers_until_the_end(consumer, pause=0.0):
    headers = []
    while not (header := msgpack.unpackb(consumer.recv_multipart()[0]))["end"]:
        headers.append(header)
        time.sleep(pause)
    return headers


@pytest.mark.parametrize(("sender_first", "dtype"), [(True, np.int16), (False, np.complex64)])
def test_every_frame_arrives_whichever_end_starts_first(address, tmp_path, sender_first, dtype):
    sending = (send, address, Setup(TESTBED), 20, dtype)
    receiving = (receive, SocketSource(address=address), Setup(TESTBED), dtype)
    early = in_background(*(sending if sender_first else receiving))
    time.sleep(0.15)
    late = in_background(*(receiving if sender_first else sending))
    results = [early.result(TIMEOUT), late.result(TIMEOUT)]
    assert results == ([None, list(range(20))] if sender_first else [list(range(20)), None])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("air", [AIR, TESTBED], ids=["small", "large"])
def test_a_slow_consumer_that_stays_connected_gets_the_end(address, air):
    with plain_socket(zmq.PULL, address) as consumer:
        sent = in_background(send, address, Setup(air), 40)
        headers = headers_until_the_end(consumer, pause=0.01)
        sent.result(TIMEOUT)
    assert [header["first"] for header in headers] == [frame * air.block_slots for frame in range(40)]


def test_estimates_carry_symbols_variance_and_radios(address):
    sent = estimates(5, 2)
    with plain_socket(zmq.PULL, address) as consumer:
        with running(EstimatesSocket(address=address)) as sink:
            sink.process(estimates=sent)
        (packed, symbols, variance, radios), (end,) = consumer.recv_multipart(), consumer.recv_multipart()
    header = msgpack.unpackb(packed)
    common = {"version": 1, "kind": "estimates", "radio": None, "start": header["start"]}
    assert Air(**header.pop("air")) == AIR
    assert header == common | {"first": 10, "end": False, "dtype": "cf32", "shape": [4, AIR.data_samples, AIR.users]}
    assert (symbols, variance, radios) == (sent.symbols.tobytes(), sent.variance.tobytes(), b"\1" * 4 * AIR.radios)
    assert msgpack.unpackb(end) == common | {"first": 14, "end": True}


def test_it_says_once_that_it_waits_and_can_be_stopped(tmp_path, caplog):
    caplog.set_level("INFO", "rxpipe")
    setup = Setup(AIR)
    sent = in_background(send, free_address("ipc", tmp_path), setup, 3)
    until(lambda: caplog.records)
    time.sleep(0.25)
    setup.stopping.set()
    sent.result(TIMEOUT)
    assert caplog.text.count("Waiting for a receiver") == 1
    assert setup.dropped == {"output": 3 * AIR.frame_blocks}
    assert not list(tmp_path.iterdir())


def test_a_receiver_that_leaves_early_fails_a_lossless_sender(address):
    sent = in_background(send, address, Setup(TESTBED), 1000)
    assert receive(SocketSource(address=address), Setup(TESTBED, frames=3)) == [0, 1, 2]
    with pytest.raises(RunError, match="left before the end"):
        sent.result(TIMEOUT)


def test_a_receiver_that_takes_just_as_many_frames_fails_nobody(address):
    sent = in_background(send, address, Setup(TESTBED), 5)
    assert receive(SocketSource(address=address), Setup(TESTBED, frames=5)) == list(range(5))
    sent.result(TIMEOUT)


def test_in_real_time_an_absent_consumer_costs_only_the_output(address):
    setup = Setup(AIR, realtime=True)
    in_background(send, address, setup, 50).result(TIMEOUT)
    assert setup.dropped == {"output": 50 * AIR.frame_blocks}


def test_in_real_time_what_a_slow_consumer_misses_is_counted_exactly(address):
    setup, message = Setup(TESTBED, realtime=True, max_delay=0.004), frames(0, 1, air=TESTBED)
    offered = 0
    with plain_socket(zmq.PULL, address) as consumer:
        with running(IqSocket(address=address), setup) as sink:

            def offer():
                nonlocal offered
                message.span = message.span._replace(first=offered)
                sink.process(frames=message)
                offered += 1

            until(lambda: offer() or consumer.poll(0))
            for _ in range(300):
                offer()
            headers = in_background(headers_until_the_end, consumer)
        received = len(headers.result(TIMEOUT))
    assert 0 < received < 150
    assert received + setup.dropped["output"] / TESTBED.frame_blocks == offered


def test_in_real_time_a_stuck_consumer_does_not_hold_up_the_end(tmp_path):
    address, setup = free_address("ipc", tmp_path), Setup(TESTBED, realtime=True)
    with plain_socket(zmq.PULL, address):
        in_background(send, address, setup, 100).result(TIMEOUT)
    assert setup.dropped["output"] >= 70 * TESTBED.frame_blocks


def test_an_address_in_use_is_refused_and_its_owner_undisturbed(address):
    with plain_socket(zmq.PULL, address) as consumer, running(IqSocket(address=address)) as owner:
        with pytest.raises(UsageError, match="already in use"):
            IqSocket(address=address).start(Setup(AIR))
        owner.process(frames=frames(0, 1))
        assert consumer.recv_multipart()[1] == frames(0, 1).samples.tobytes()


def test_the_socket_file_of_a_killed_run_is_replaced(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "s"))
    send(free_address("ipc", tmp_path), Setup(AIR), 0)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [IqSocket, EstimatesSocket])
def test_the_check_refuses_an_address_beyond_loopback(kind):
    with pytest.raises(UsageError, match="expose = true"):
        kind(address="tcp://*:5555").check(AIR)
    kind(address="tcp://*:5555", expose=True).check(AIR)
