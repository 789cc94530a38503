"""The live sources, with plain ZeroMQ sockets as their senders."""

import contextlib
import logging
import signal
import subprocess

import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket, until
from formats.streams import running

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.formats.gnuradio_wire import header_bytes
from rxpipe.blocks.sources.zeromq_radios import GnuRadioSource, SrsranSource
from rxpipe.runtime.endpoints import configured, use_input, use_output
from rxpipe.runtime.planner import make_plan
from support.radios import free_port
from support.runs import RXPIPE, estimates, generate, run

AIR = Air(radios=2, antennas=2, users=2, subcarriers=24)
SMALL = ["air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24"]
STREAM = np.random.default_rng(1).standard_normal((1000, 8), np.float32).view(np.complex64)
PULL, SUB = "gnuradio+pull", "gnuradio+sub"


def bound(socket_type, port):
    return plain_socket(socket_type, f"tcp://127.0.0.1:{port}")


def addresses(scheme, *ports):
    return [f"{scheme}://127.0.0.1:{port}" for port in ports]


class Reader:
    """Takes turns with the test, so that no thread is needed."""

    def __init__(self, source):
        self.source = source
        self._stream, self.found, self.ended = source.stream(), [], False

    def until(self, condition):
        def step():
            message = next(self._stream, "end")
            self.ended |= message == "end"
            self.found += [message] * (message not in (None, "end"))
            return condition()

        until(step)

    def until_count(self, count):
        self.until(lambda: sum(message.span.count for message in self.found) >= count)
        return np.concatenate([message.samples for message in self.found])

    def push(self, socket, samples):
        self.until(lambda: socket.poll(0, zmq.POLLOUT))
        socket.send(samples.tobytes())

    def request(self, socket):
        self.until(lambda: socket.poll(0))
        return socket.recv_multipart()


@contextlib.contextmanager
def reading(scheme, *ports, patience=TIMEOUT, **settings):
    kind = SrsranSource if scheme == "srsran" else GnuRadioSource
    with running(kind(address=addresses(scheme, *ports), patience=patience, **settings), Setup(AIR)) as source:
        reader = Reader(source)
        with contextlib.closing(reader._stream):
            yield reader


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.INFO, "rxpipe"):
        yield caplog


def test_unaligned_read_only_and_large_messages_give_the_output_of_the_file(tmp_path):
    generate(tmp_path / "rec", *SMALL, frames=120)
    run(source=tmp_path / "rec.sigmf-meta", output=tmp_path / "file")
    samples, port = estimates(tmp_path / "rec").reshape(-1, 4), free_port()
    with bound(zmq.PUSH, port) as sender:
        decoded = in_background(
            lambda: run("gevd", *SMALL, source=addresses(PULL, port), output=tmp_path / "live", frames=120)
        )
        sender.sndtimeo = 600_000  # the receiver may have to compile first
        for first, end in (0, 1), (1, 2), (2, 2), (2, 2 + 2**15), (2 + 2**15, len(samples)):
            sender.send(header_bytes(first, []) + samples[first:end].tobytes())
        assert decoded.result(TIMEOUT)["input"] == {"gaps": 0, "missing_samples": 0, "breaks": 0}
    assert np.array_equal(estimates(tmp_path / "live"), estimates(tmp_path / "file"))


def test_in_the_time_domain_the_frames_are_found_again_after_a_request_is_lost(tmp_path):
    air = [*SMALL, "air.fft_size=32", "air.cyclic_prefix=4", "air.preamble=true", "air.period_frames=10"]
    air += ["air.modulation=qpsk", "air.payload_seed=1"]
    generate(tmp_path / "rec", *air, "traffic.snr_db=30", frames=100)
    samples, port = estimates(tmp_path / "rec").reshape(-1, 4), free_port()
    decoded = in_background(lambda: run("gevd", *air, source=addresses("srsran", port), frames=60))
    for part in samples[:14000], samples[15001:]:
        with bound(zmq.REP, port) as radio:
            radio.rcvtimeo = 600_000  # the receiver may have to compile first
            radio.recv()
            radio.send(part.tobytes())
            radio.recv()
    summary = decoded.result(TIMEOUT)
    assert summary["input"]["breaks"] == 1
    assert summary["blocks"]["delivered"] >= 2 * 50 and summary["ser"] < 0.05


def test_a_sender_may_start_late_and_its_leaving_ends_the_stream(log):
    with reading(PULL, port := free_port(), patience=0.2) as reader:
        reader.until(lambda: f"no connection to {PULL}://127.0.0.1:{port}" in log.text)
        with bound(zmq.PUSH, port) as sender:
            reader.push(sender, STREAM)
            assert np.array_equal(reader.until_count(1000), STREAM)
        reader.until(lambda: reader.ended)


def test_a_restarted_sender_is_not_joined_to_the_old_one():
    with reading(PULL, port := free_port()) as reader:
        for count in 100, 200:
            with bound(zmq.PUSH, port) as sender:
                reader.push(sender, STREAM[:100])
                reader.until_count(count)
    assert [message.broken for message in reader.found] == [False, True]


def test_a_radio_that_stops_inside_a_slot_is_named_and_rejoins_and_may_leave(log):
    ports = free_port(), free_port()
    with reading(PULL, *ports, wait=0.2) as reader, bound(zmq.PUSH, ports[0]) as first:
        with bound(zmq.PUSH, ports[1]) as second:
            reader.until(lambda: first.poll(0, zmq.POLLOUT) and second.poll(0, zmq.POLLOUT))
            first.send(STREAM[:500, :2].tobytes())
            second.send(STREAM[:300, 2:].tobytes())
            reader.until_count(500)
            reader.push(second, STREAM[300:700, 2:])
            reader.until(lambda: reader.source._aligner.lacking() == [0])
            first.send(STREAM[500:, :2].tobytes())
            reader.until_count(700)
        took_part = np.ones((1000, 4), bool)
        took_part[300:500, 2:] = took_part[700:, 2:] = False
        assert np.array_equal(reader.until_count(1000), STREAM * took_part)
    assert [(m.span.first, m.absent) for m in reader.found] == [(0, ()), (300, (1,)), (500, ()), (700, (1,))]
    assert log.text.count("radio 1 (") == 1 and "radio 0" not in log.text


def test_the_others_go_on_without_a_radio_that_never_starts_and_their_leaving_ends_the_stream(log):
    with reading("srsran", port := free_port(), free_port(), wait=0.05, patience=0.3) as reader:
        with bound(zmq.ROUTER, port) as radio:
            radio.send_multipart([*reader.request(radio)[:-1], STREAM[:, :2].tobytes()])
            assert np.array_equal(reader.until_count(1000), STREAM * [1, 1, 0, 0])
        reader.until(lambda: reader.ended)
    assert {message.absent for message in reader.found} == {(1,)} and "has not started" in log.text


def test_a_subscriber_keeps_to_its_key_and_says_that_loss_cannot_be_seen(log):
    with bound(zmq.XPUB, port := free_port()) as sender, reading(SUB, port, key="radio1") as reader:
        reader.request(sender)
        sender.send_multipart([b"radio10", STREAM[500:].tobytes()])
        sender.send_multipart([b"radio1", STREAM[:500].tobytes()])
        assert np.array_equal(reader.until_count(500), STREAM[:500])
    assert "loss cannot be seen" in log.text


def test_streams_with_two_keys_are_not_mixed():
    with bound(zmq.XPUB, port := free_port()) as sender, reading(SUB, port) as reader:
        reader.request(sender)
        for key in b"a", b"b":
            sender.send_multipart([key, STREAM.tobytes()])
        with pytest.raises(UsageError, match=r"keys 'a' and 'b'.*source.key"):
            reader.until(lambda: False)


@pytest.mark.parametrize(("scheme", "theirs"), [(PULL, zmq.PUB), (SUB, zmq.PUSH), ("srsran", zmq.PUSH)])
def test_the_wrong_kind_of_socket_is_named(scheme, theirs):
    refused = pytest.raises(UsageError, match=r"is no ZeroMQ .* Use gnuradio")
    with bound(theirs, port := free_port()), reading(scheme, port) as reader, refused:
        reader.until(lambda: False)


def test_a_replier_that_dies_holding_a_request_is_asked_again_after_a_break():
    with reading("srsran", port := free_port()) as reader:
        for first in 0, 500:
            with bound(zmq.REP, port) as radio:
                for reply in b"", STREAM[first : first + 100].tobytes():
                    assert [len(part) for part in reader.request(radio)] == [1]
                    radio.send(reply)
                reader.request(radio)
        assert np.array_equal(reader.until_count(200), STREAM[np.r_[:100, 500:600]])
    assert [message.broken for message in reader.found] == [False, True]


@pytest.mark.parametrize("answered", [True, False], ids=["slow", "swallowed"])
def test_after_a_time_out_only_a_request_that_was_never_answered_is_a_break(answered):
    with bound(zmq.ROUTER, port := free_port()) as radio, reading("srsran", port, patience=0.2) as reader:

        def reply(request, samples):
            radio.send_multipart([*request[:-1], samples.tobytes()])

        reply(reader.request(radio), STREAM[:100])
        overdue, repeated = reader.request(radio), reader.request(radio)
        if answered:
            reply(overdue, STREAM[100:200])
        reply(repeated, STREAM[200:300])
        reader.until_count(200 + 100 * answered)
    assert any(message.broken for message in reader.found) != answered


def planned(inputs, *assignments, output=None, realtime=False):
    flowgraph = configured("gevd", [*SMALL, *assignments])
    use_input(flowgraph, inputs)
    use_output(flowgraph, output, "estimates", force=False)
    return make_plan(flowgraph, realtime)


def test_only_a_subscription_implies_real_time():
    assert [planned(addresses(scheme, 1)).realtime for scheme in (PULL, "srsran", SUB)] == [False, False, True]
    assert not planned(addresses(SUB, 1), "source.hold_back=true").realtime


@pytest.mark.parametrize(
    ("inputs", "assignments", "output", "expected"),
    [
        (addresses(PULL, 1, 2, 3), [], None, "3 inputs, but air.radios is 2"),
        (addresses("srsran", 1, 1), [], None, "given twice"),
        (["srsran://127.0.0.1"], [], None, "Write srsran://HOST:PORT"),
        (addresses(PULL, 1), ["source.key=a"], None, "Only a PUB sink has a key"),
        (addresses(SUB, 1, 2), ["source.key=['a']"], None, "1 keys for 2 inputs"),
        (addresses(PULL, 1, 2), ["source.align=time", "source.tags=false"], None, "needs rx_time tags"),
        (None, [], "gnuradio+push://*:5556", "sink.expose=true"),
    ],
)
def test_bad_settings_are_refused_before_any_socket_opens(inputs, assignments, output, expected):
    with pytest.raises(UsageError, match=expected):
        planned(inputs, *assignments, output=output)


def test_ctrl_c_ends_the_wait_for_an_absent_radio():
    with bound(zmq.REP, port := free_port()):
        inputs = [f"--input={address}" for address in addresses("srsran", port, free_port())]
        options = [f"--set={each}" for each in (*SMALL, "source.patience=0.2")]
        with subprocess.Popen([RXPIPE, "run", "gevd", *inputs, *options], stderr=subprocess.PIPE, text=True) as process:
            try:
                assert any("no connection to radio 1" in line for line in process.stderr)
                process.send_signal(signal.SIGINT)
                assert process.wait(TIMEOUT) == 130
            finally:
                process.kill()
