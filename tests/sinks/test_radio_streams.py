import contextlib

import msgpack
import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket, until
from formats.streams import frames, running

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.sinks.iq_socket import IqSocket
from support.runs import generate

SMALL = ("air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24")


def until_the_end(reader):
    messages = []
    while not (header := msgpack.unpackb((parts := reader.recv_multipart())[0]))["end"]:
        messages.append((header, parts[1]))
    return messages, header


def test_each_radio_gets_its_own_antennas(tmp_path):
    generate(tmp_path / "whole", *SMALL, frames=20)
    whole = np.fromfile(tmp_path / "whole.sigmf-data", np.complex64).reshape(-1, 24, 2, 2)
    addresses = [f"ipc://{tmp_path}/{radio}" for radio in range(2)]
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(plain_socket(zmq.PULL, address)) for address in addresses]
        streams = [in_background(until_the_end, reader) for reader in readers]
        summary = generate(addresses, *SMALL, frames=20)
        for radio, stream in enumerate(streams):
            messages, end = stream.result(TIMEOUT)
            assert {(header["radio"], *header["shape"][1:]) for header, _ in messages} == {(radio, 24, 2)}
            assert b"".join(samples for _, samples in messages) == whole[:, :, radio].tobytes()
            assert (end["first"], end["radio"]) == (len(whole), radio)
    assert (summary["blocks"]["delivered"], summary["unsent_by_radio"]) == (40, [0, 0])


def test_in_real_time_a_stalled_reader_costs_only_its_own_radio(tmp_path):
    air, addresses = Air(radios=2, antennas=16), [f"ipc://{tmp_path}/{radio}" for radio in range(2)]
    setup, message = Setup(air, realtime=True, max_delay=0.004), frames(0, 1, air=air)
    with (
        plain_socket(zmq.PULL, addresses[0]),
        plain_socket(zmq.PULL, addresses[1]) as reader,
        running(IqSocket(address=addresses), setup) as sink,
    ):
        for _ in range(100):
            until(lambda: sink.process(frames=message) or reader.poll(20))
            reader.recv_multipart()
        stalled, flowing = sink.report()["unsent_by_radio"]
        assert stalled - flowing > 50 * air.frame_blocks
        assert setup.dropped.total() <= flowing
        setup.stopping.set()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["ipc://{}/a", "ipc://{}/b", "ipc://{}/c"], "3 outputs, but air.radios is 2"),
        (["ipc://{}/a", "ipc://{}/a"], "more than once"),
        (["ipc://{}/a", "{}/b"], "A recording holds all radios"),
    ],
)
def test_outputs_that_do_not_fit_the_radios_are_refused(outputs, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        generate([output.format(tmp_path) for output in outputs], *SMALL, frames=1)
    assert not list(tmp_path.iterdir())
