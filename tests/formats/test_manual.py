"""The examples and tables of docs/formats.md."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from formats.peers import TIMEOUT, in_background
from formats.streams import free_address, running

from reference.despreading import cut_blocks, despread
from rxpipe import Air, Setup
from rxpipe.blocks.sources.recording import Recording
from rxpipe.blocks.sources.socket import SocketSource

MANUAL = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")


def example(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def test_every_air_key_is_described():
    table = MANUAL.split("## The air interface")[1].split("###")[0]
    assert set(re.findall(r"^\| `(\w+)`", table, re.MULTILINE)) == {field.name for field in dataclasses.fields(Air)}


def test_the_example_metadata_opens(tmp_path):
    (tmp_path / "rec.sigmf-meta").write_text(example("json"))
    (tmp_path / "rec.sigmf-data").write_bytes(bytes(Air().frame_samples * 4))
    source = Recording(path=str(tmp_path / "rec"))
    with running(source, Setup(Air(**source.air_settings()))):
        assert [message.samples.shape for message in source.stream()] == [(14, 120, 32, 2)]


def test_the_example_transmitter_sends_a_whole_stream_with_the_stated_pilots(tmp_path):
    air, address = Air(), free_address("tcp", tmp_path)

    def receive():
        with running(SocketSource(address=address), Setup(air)) as source:
            return [slots for slots in source.stream() if slots]

    received = in_background(receive)
    subprocess.run([sys.executable, "-c", example("python"), address], check=True, timeout=2 * TIMEOUT)
    messages = received.result(TIMEOUT)
    assert [slots.span[:2] for slots in messages] == [(14 * frame, 14) for frame in range(200)]

    # Its channel is the first thing that it draws. Undoing it leaves what each user sent.
    real, imaginary = np.random.default_rng(0).normal(size=(2, air.users, air.channels))
    sent = cut_blocks(messages[0].samples[None] @ np.linalg.pinv(real + 1j * imaginary), air.block_subcarriers)
    expected = np.zeros((4, 4))
    for user, (index, sign) in enumerate(re.findall(r"(\d), ([+−])", re.search(r"^\| 0 \|.*", MANUAL, re.M)[0])):
        expected[int(index), user] = 2 if sign == "+" else -2
    np.testing.assert_allclose(despread(sent, air.pilot_length)[0, :, :4], expected, atol=0.15)
