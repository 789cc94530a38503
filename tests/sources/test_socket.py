import socket

import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, end_message, in_background, plain_socket, slots_message, until
from formats.streams import AIR, dropped_frames, free_address, receive, running

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.sources.socket import SocketSource
from rxpipe.errors import RunError


@pytest.fixture
def address(tmp_path):
    return free_address("tcp", tmp_path)


def exchange(source, messages, setup=None, dtype=np.complex64):
    with plain_socket(zmq.PUSH, source.address) as sender:
        received = in_background(receive, source, setup or Setup(AIR), dtype)
        for message in messages:
            while not sender.poll(10, zmq.POLLOUT) and not received.done():
                pass
            if not received.done():
                sender.send_multipart(message)
        return received.result(TIMEOUT)


def next_slots(stream):
    return next(message for message in stream if message is not None)


@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
@pytest.mark.parametrize("count", [1, 2, 3, 60])
def test_one_slot_or_many_to_a_message_give_the_same_frames(address, dtype, count):
    messages = [slots_message(first, count, dtype) for first in range(0, 60, count)]
    assert exchange(SocketSource(address=address), [*messages, end_message(60)], dtype=dtype) == list(range(20))


@pytest.mark.parametrize(
    ("end", "lost"),
    [(19, {"gap": 1, "incomplete": 2}), (21, {"gap": 1, "incomplete": 2}), (28, {"gap": 3, "incomplete": 3})],
)
def test_frames_missing_inside_and_at_the_end_are_counted(address, end, lost):
    setup, messages = Setup(AIR), [slots_message(4, 5), slots_message(12, 7), end_message(end)]
    assert exchange(SocketSource(address=address), messages, setup) == [2, 4, 5]
    assert dropped_frames(setup) == lost


@pytest.mark.parametrize(("second", "expected", "lost"), [(36, [10, 11, 12, 13], {}), (90, [10, 11], {"gap": 2})])
def test_the_frame_limit_counts_from_the_first_frame(address, second, expected, lost):
    setup = Setup(AIR, frames=4)
    assert exchange(SocketSource(address=address), [slots_message(30, 6), slots_message(second, 30)], setup) == expected
    assert dropped_frames(setup) == lost


@pytest.mark.parametrize(
    ("changes", "fix"),
    [
        ({"air": {"users": 5, "modulation": "qpsk", "seed": 1}}, "Add --set air.users=5 --set air.modulation=qpsk$"),
        ({"air": {"colour": 1}}, "air.colour, which this release does not know"),
        ({"shape": [1, 12, 4]}, "--set air.subcarriers=12"),
        ({"shape": [1, 4, 12]}, "12 channels.*--set air.radios"),
        ({"radio": 1}, "radio 1 alone"),
    ],
)
def test_a_sender_with_another_air_is_refused_with_the_fix(address, changes, fix):
    with pytest.raises(UsageError, match=fix):
        exchange(SocketSource(address=address), [slots_message(0, 3, **changes)])


def test_a_key_that_only_the_receiver_sets_is_a_mismatch(address):
    setup = Setup(Air(**AIR.table(), period_frames=8))
    with pytest.raises(UsageError, match=r"Leave air\.period_frames unset"):
        exchange(SocketSource(address=address), [slots_message(0, 3, air={"period_frames": None})], setup)


def test_malformed_messages_are_counted_and_skipped_with_one_warning(address, caplog):
    source = SocketSource(address=address, patience=TIMEOUT)
    bad = [[b""], slots_message(3, 3)[:1], slots_message(3, 3, np.int16), slots_message(3, 3, shape=[1, 12, 4])]
    assert exchange(source, [[b"junk"], slots_message(0, 3), *bad, slots_message(3, 3), end_message(6)]) == [0, 1]
    assert source.report()["malformed_messages"] == 5
    assert caplog.text.count("is skipped") == 1


@pytest.mark.parametrize(
    ("message", "cause"), [([bytes(4096)], "some other program"), (slots_message(0, 3, version=2), "upgrade rxpipe")]
)
def test_a_sender_of_nothing_readable_ends_the_run(address, message, cause):
    with pytest.raises(UsageError, match=cause):
        exchange(SocketSource(address=address, patience=0.2), [message])


def test_a_socket_of_another_type_is_named(address):
    with plain_socket(zmq.PUB, address), pytest.raises(UsageError, match="not a ZeroMQ PUSH socket"):
        receive(SocketSource(address=address, patience=0.2), Setup(AIR))


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_sender_that_vanishes_ends_the_run(tmp_path, transport):
    address = free_address(transport, tmp_path)
    with running(SocketSource(address=address, patience=0.2)) as source:
        stream = source.stream()
        with plain_socket(zmq.PUSH, address) as sender:
            next(stream)
            sender.send_multipart(slots_message(0, 3))
            next_slots(stream)
        with pytest.raises(RunError, match="went away without ending the stream"):
            next_slots(stream)


def test_a_restarted_sender_may_go_on_or_back(address):
    with running(SocketSource(address=address, patience=TIMEOUT, wait=0.01)) as source:
        stream = source.stream()
        next(stream)
        for start, first, placed, shift in [(1, 0, 0, 0), (2, 30, 30, 0), (3, 0, 33, 11), (4, 3, 36, 11)]:
            with plain_socket(zmq.PUSH, address) as sender:
                sender.send_multipart(slots_message(first, 3, start=start))
                span = next_slots(stream).span
                assert (span.first, span.shift) == (placed, shift)
        assert source.report()["input"]["restarts"] == 3


def test_it_says_once_that_it_waits_and_can_be_stopped(tmp_path, caplog):
    caplog.set_level("INFO", "rxpipe")
    setup = Setup(AIR)
    with running(SocketSource(address=free_address("ipc", tmp_path)), setup) as source:
        stream = source.stream()
        until(lambda: next(stream) is None and caplog.records)
        assert [next(stream), next(stream)] == [None, None]
        setup.stopping.set()
        assert list(stream) == []
    assert caplog.text.count("Waiting for a sender") == 1


def test_an_unknown_host_is_refused(monkeypatch):
    def unknown(*_):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(UsageError, match="is not known"):
        receive(SocketSource(address="tcp://misspelt.invalid:5555"), Setup(AIR))
