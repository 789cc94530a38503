"""Each user's waveform and the known payload, against the manual's definitions."""

import json

import numpy as np
import pytest
import sigmf
from typer.testing import CliRunner

from reference.randomness import GOLDEN, mix, pilot_schedule
from rxpipe import Air, Setup, Span, UsageError
from rxpipe.blocks import ofdm
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.simulation.payload import payload
from rxpipe.blocks.sinks.transmit_files import TransmitFiles
from rxpipe.blocks.sources.transmitter import Transmitter
from rxpipe.cli.commands import app
from rxpipe.runtime.endpoints import configured, transmitters_alone, use_input
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import ROOT, generate, run

SMALL = {"radios": 2, "antennas": 2, "users": 2, "subcarriers": 24}
AIR = SMALL | {"fft_size": 32, "cyclic_prefix": 4, "period_frames": 11, "payload_seed": 7, "preamble": True}


def keys(table):
    return [f"air.{key}={json.dumps(value)}" for key, value in table.items() if value is not None]


def transmit(output, *assignments, air=AIR, force=False):
    flowgraph = transmitters_alone(configured("gevd", [*keys(air), *assignments]), str(output), force)
    return run_plan(make_plan(flowgraph)).summary()


def label(seed, user, block, symbol, points):
    word = mix(mix(mix(mix(seed) + user) + block) + symbol // 8 * GOLDEN)
    return (word >> 8 * (symbol % 8)) % points


@pytest.mark.parametrize("table", [{"modulation": "256qam"}, {"training": "gst", "data_symbols": 13}])
def test_the_payload_is_the_documented_function(table):
    air = Air(**SMALL, **table, payload_seed=2**64 - 1, period_frames=3)
    labels, points = payload(air, Span(2, 2)), len(constellation(air.modulation))
    for (frame, position, symbol, user), found in np.ndenumerate(labels):
        assert found == label(2**64 - 1, user, (2 + frame) % 3 * 2 + position, symbol, points)


@pytest.mark.parametrize(("sample_type", "tolerance"), [("cf32", 1e-5), ("ci16", 1e-3)])
def test_a_file_holds_one_period_of_one_user(sample_type, tolerance, tmp_path):
    air, peak = Air(**AIR), 0
    summary = transmit(tmp_path / "tx.sigmf-meta", f"traffic.sample_type={sample_type}")
    assert summary["files"] == [str(tmp_path / f"tx-user{user}.sigmf-data") for user in range(2)]
    index, sign = pilot_schedule(air.seed, range(22), 2, 4)
    for user in range(2):
        recording = sigmf.fromfile(str(tmp_path / f"tx-user{user}.sigmf-meta"))
        recording.validate()
        fields, samples = recording.get_global_info(), recording.read_samples()
        assert (fields["rxpipe:user"], fields["core:sample_rate"]) == (user, 14000 * 36)
        assert Air(**fields["rxpipe:air"]) == air
        peak, samples = max(peak, abs(samples).max()), samples / fields["rxpipe:scale"]
        preamble, slots = np.split(samples, [ofdm.preamble_length(air)])
        slots = slots.reshape(11, 14, 36)
        np.testing.assert_array_equal(slots[..., :4], slots[..., -4:])
        spectrum = np.fft.fft(slots[..., 4:], norm="ortho")[..., np.arange(-12, 12)]
        blocks = spectrum.reshape(11, 14, 2, 12).swapaxes(1, 2).reshape(22, -1)
        pilots = sign[:, user, None] * np.exp(-2j * np.pi * index[:, user, None] * np.arange(4) / 4)
        data = constellation("16qam")[payload(air, Span(0, 11))[..., user]].reshape(22, -1)
        np.testing.assert_allclose(blocks, np.hstack([pilots, data]), atol=tolerance)
        expected = ofdm.to_time(air, ofdm.preamble_slots(air))[..., user].ravel()
        np.testing.assert_allclose(preamble, expected, atol=tolerance)
    assert peak == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("output", "change", "assignments", "message"),
    [
        ("tx", {"fft_size": None, "cyclic_prefix": None, "preamble": None}, [], "air.fft_size is not set"),
        ("tx", {"period_frames": None}, [], "air.period_frames is not set"),
        ("tx", {"period_frames": 2**40}, [], "Lower air.period_frames"),
        ("tx", {}, ["traffic.snr_db=3"], "traffic.snr_db does nothing"),
        ("", {}, [], "names a folder"),
    ],
)
def test_refusals_write_nothing(output, change, assignments, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        transmit(tmp_path / output, *assignments, air=AIR | change)
    assert not list(tmp_path.iterdir())


def test_nothing_is_replaced_without_force(tmp_path):
    (old := tmp_path / "tx-user1.sigmf-data").write_text("mine")
    with pytest.raises(UsageError, match="--force"):
        transmit(tmp_path / "tx")
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "mine"
    transmit(tmp_path / "tx", force=True)
    assert old.stat().st_size == (tmp_path / "tx-user0.sigmf-data").stat().st_size


def test_part_of_a_period_is_not_left_behind(tmp_path):
    source, sink = Transmitter(), TransmitFiles(path=str(tmp_path / "tx"))
    for block in source, sink:
        block.start(Setup(Air(**AIR)))
    sink.process(next(filter(None, source.stream())))
    assert len(list(tmp_path.iterdir())) == 4
    sink.close()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["gevd", "gst"])
def test_the_payload_scores_as_the_truth_does(name, tmp_path):
    generate(tmp_path / "iq", *keys(SMALL), "air.payload_seed=5", "air.period_frames=7", frames=40, name=name)
    with_truth = run(name, source=tmp_path / "iq")
    meta = tmp_path / "iq.sigmf-meta"
    meta.write_text(meta.read_text().replace('"rxpipe:truth": true', '"rxpipe:truth": false'))
    (tmp_path / "iq.truth").unlink()
    without = run(name, source=meta)
    assert without["nmse_db"] is None
    for key in "ser", "ber", "sum_rate", "users":
        assert without[key] == with_truth[key]
    assert without["ser"] < 0.5 < 0.9 < run(name, "air.payload_seed=6", source=meta)["ser"]


@pytest.mark.parametrize("path", sorted((ROOT / "flowgraphs").glob("g*.toml")), ids=lambda path: path.stem)
def test_a_payload_keeps_the_scorer_of_an_input_without_truth(path, tmp_path):
    def nodes(*assignments):
        flowgraph = configured(path.stem, list(assignments))
        use_input(flowgraph, [f"ipc://{tmp_path}/iq"])
        return {node.name for node in make_plan(flowgraph).nodes}

    assert nodes("air.payload_seed=1") - nodes() == {"scorer"}


def test_the_files_can_be_inspected_but_not_received(tmp_path):
    transmit(tmp_path / "tx", air=AIR | {"fft_size": 256, "cyclic_prefix": 18, "sample_rate": 3.84e6})
    path = str(tmp_path / "tx-user1.sigmf-meta")
    found = json.loads(CliRunner().invoke(app, ["inspect", path, "--json"], catch_exceptions=False).stdout)
    assert (found["channels"], found["sample_rate"], found["antennas"][0]["state"]) == (1, 3.84e6, "ok")
    with pytest.raises(UsageError, match="not antenna samples"):
        run(source=path)
