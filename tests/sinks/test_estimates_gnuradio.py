"""The stream for GNU Radio, read with a plain socket. tests/sources/test_real_gnuradio.py has GNU Radio read it."""

import numpy as np
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket
from formats.streams import running

from rxpipe import Air, Setup, Span
from rxpipe.blocks.formats.gnuradio_wire import split_header
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.sinks.estimates_gnuradio import EstimatesGnuRadio
from support.radios import free_port

AIR = Air()


def batch(first):
    symbols = np.full((8, AIR.frame_blocks, AIR.data_samples, AIR.users), first, np.complex64)
    return Estimates(Span(first, 8), symbols, np.ones((8, AIR.frame_blocks, AIR.users), np.float32))


def test_it_closes_only_when_the_reader_has_everything():
    port, firsts = free_port(), range(0, 160, 8)

    def send():
        with running(EstimatesGnuRadio(address=f"gnuradio+push://127.0.0.1:{port}"), Setup(AIR)) as sink:
            for first in firsts:
                sink.process(batch(first))

    sent = in_background(send)
    with plain_socket(zmq.PULL, f"tcp://127.0.0.1:{port}") as reader:
        for first in firsts:
            message = split_header(memoryview(reader.recv()))
            assert message.first == first * AIR.frame_blocks * AIR.data_samples
            assert bytes(message.items) == batch(first).symbols.tobytes()
        sent.result(TIMEOUT)


def test_in_real_time_it_drops_and_counts_while_nobody_reads():
    setup = Setup(AIR, realtime=True)
    with running(EstimatesGnuRadio(address=f"gnuradio+push://127.0.0.1:{free_port()}"), setup) as sink:
        sink.process(batch(0))
    assert setup.dropped == {"output": 8 * AIR.frame_blocks}


def test_in_real_time_a_reader_that_takes_nothing_holds_nothing_up():
    port, setup = free_port(), Setup(AIR, realtime=True, max_delay=0.001)
    message, sent = batch(0), 0
    with (
        plain_socket(zmq.PULL, f"tcp://127.0.0.1:{port}") as reader,
        running(EstimatesGnuRadio(address=f"gnuradio+push://127.0.0.1:{port}"), setup) as sink,
    ):
        while not reader.poll(10):
            sink.process(message)
        before = setup.dropped["output"]
        while setup.dropped["output"] < before + 50 * 8 * AIR.frame_blocks:
            sink.process(message)
            sent += 1
        setup.stopping.set()
    assert sent >= 50
