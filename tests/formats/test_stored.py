"""What an earlier release wrote still opens. Files under stored/ are never rewritten; a new version adds a folder."""

import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from formats.streams import AIR, bits, dropped_frames, estimates, receive, running, slot_samples

from rxpipe import Air, Setup
from rxpipe.blocks.formats.wire import decode_slots
from rxpipe.blocks.sinks.bits_file import BitsFile
from rxpipe.blocks.sinks.estimates_file import EstimatesFile
from rxpipe.blocks.sources.recording import Recording

VERSION_1 = Path(__file__).parent / "stored/1"


@pytest.mark.parametrize(("name", "dtype", "has_truth"), [("cf32", np.complex64, True), ("ci16", np.int16, False)])
def test_version_1_recordings_open(name, dtype, has_truth):
    source = Recording(path=str(VERSION_1 / name))
    setup = Setup(Air(**source.air_settings()))
    assert source.offers("truth") == has_truth
    assert receive(source, setup, dtype) == [0, 1, 2, 17]
    assert dropped_frames(setup) == {"gap": 14}


def test_version_1_messages_decode():
    *messages, end = map(decode_slots, msgpack.unpackb((VERSION_1 / "slots.msgpack").read_bytes()))
    assert [message.header.first for message in messages] == [0, 6]
    np.testing.assert_array_equal(np.concatenate([m.samples for m in messages]), slot_samples(0, 9, np.int16))
    assert Air(**messages[0].header.air) == AIR
    assert (end.header.end, end.header.first, end.samples) == (True, 9, None)


def test_estimates_are_still_written_as_in_version_1(tmp_path):
    with running(EstimatesFile(path=str(tmp_path / "estimates"))) as sink:
        sink.process(estimates=estimates(0, 2))
        sink.process(estimates=estimates(5, 1))
    for name in ["estimates.sigmf-data", "estimates.variance.f32", "estimates.radios.u8"]:
        assert (tmp_path / name).read_bytes() == (VERSION_1 / name).read_bytes()


@pytest.mark.parametrize(("name", "hard"), [("llrs", False), ("bits", True)])
def test_bits_are_still_written_as_in_version_1(name, hard, tmp_path):
    with running(BitsFile(path=str(tmp_path / name))) as sink:
        sink.process(bits=bits(0, 2, hard))
        sink.process(bits=bits(5, 1, hard))
    for file in [f"{name}.sigmf-data", f"{name}.variance.f32"]:
        assert (tmp_path / file).read_bytes() == (VERSION_1 / file).read_bytes()
    new, old = (json.loads((folder / f"{name}.sigmf-meta").read_text()) for folder in (tmp_path, VERSION_1))
    assert new["captures"] == old["captures"]
    for key in ["core:datatype", "core:num_channels", "rxpipe:content"]:
        assert new["global"][key] == old["global"][key]
