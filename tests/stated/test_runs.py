"""Whole runs of stated waveforms, and what is refused."""

import re

import numpy as np
import pytest
from stated.bursts import OTHER, RENEW, air_of, received

from rxpipe import Air, UsageError
from rxpipe.blocks.detection.burst_detector import BurstDetector
from rxpipe.blocks.frontend.burst_finder import BurstFinder
from rxpipe.cli.summary import print_summary
from rxpipe.runtime.endpoints import configured, transmitters_alone, use_input
from rxpipe.runtime.flowgraph import bundled_flowgraphs, load_flowgraph
from rxpipe.runtime.planner import make_plan
from support.runs import ROOT, estimates, generate, run

CAPTURES = ROOT.parent / "shared/data/renew"
SIXTEEN = ["air.modulation=16qam", "air.block_slots=42"]
TRAINING = RENEW["known_symbols"][0]["in_turn"]


@pytest.mark.skipif(not CAPTURES.is_dir(), reason="the RENEW captures are not beside the clone")
@pytest.mark.parametrize(
    ("name", "options", "start", "most"),
    [
        ("rx_mimo_data_08_02", [], 73, [-24, -20]),
        ("mimo_60_145_try_2", SIXTEEN, 78, [-12.9, -12.0]),
        ("mimo_60_145_try_3", SIXTEEN, 77, [-13.7, -14.8]),
        ("simo_103_180_145", ["air.modulation=16qam", "air.users=1", "air.antennas=2"], 73, [-20.6]),
    ],
)
def test_the_renew_captures_decode(name, options, start, most):
    summary = run("renew", *options, source=CAPTURES / f"{name}.mat")
    assert summary["blocks"] == {"delivered": 48, "degraded": 0, "dropped": 0}
    assert summary["bursts"]["first"][0]["start"] == pytest.approx(start, abs=1)
    assert all(evm <= limit for evm, limit in zip(summary["evm_db"], most, strict=True))


def own_flowgraph(folder):
    """The manual's example, with a recording of three frames."""
    path = folder / "own.toml"
    path.write_text(re.search(r"```toml\n(.*?)```", (ROOT / "docs/own-waveform.md").read_text(), re.DOTALL)[1])
    air = air_of(load_flowgraph(str(path)).table("air"))
    stream, data = received(air, [321, 4000, 9000], 12000, radio_offsets=0.2)
    stream.tofile(folder / "own.cf32")
    return path, air, data


@pytest.mark.parametrize("placement", ["threads", "processes"])
def test_the_manuals_example_gives_the_data_in_the_stated_order(placement, tmp_path, capsys):
    path, air, data = own_flowgraph(tmp_path)
    summary = run(path, f"run.placement={placement}", source=tmp_path / "own.cf32", output=tmp_path / "out")
    error = np.mean(abs(estimates(tmp_path / "out").reshape(data.shape) - data) ** 2, axis=(0, 1, 2))
    assert max(error) < 0.01
    np.testing.assert_allclose(summary["evm_db"], 10 * np.log10(error), atol=0.05)
    assert summary["blocks"] == {"delivered": 3 * air.frame_blocks, "degraded": 0, "dropped": 0}
    print_summary(summary)
    shown = capsys.readouterr().out
    assert re.search(rf"^1 +{summary['evm_db'][1]:.1f} ", shown, re.MULTILINE)
    assert "3 found; frame 0 at sample 321" in shown


def test_the_demapper_takes_the_estimates(tmp_path):
    path, _, data = own_flowgraph(tmp_path)
    path.write_text(path.read_text().replace("-> sink", "-> demapper -> sink"))
    options = "sink.block=bits-file", f"sink.path={tmp_path / 'bits'}"
    run(path, *options, source=tmp_path / "own.cf32", frames=2)
    ratios = np.fromfile(tmp_path / "bits.sigmf-data", np.float32).reshape(2, -1, data.shape[3], data.shape[2], 4)
    np.testing.assert_array_equal(ratios[..., 0] > 0, data[:2].real.swapaxes(2, 3) > 0)


def test_a_run_without_a_frame_fails(tmp_path):
    path, _, _ = own_flowgraph(tmp_path)
    np.fromfile(tmp_path / "own.cf32", np.complex64)[::-1].tofile(tmp_path / "reversed.cf32")
    with pytest.raises(UsageError, match="No frame found in 12,000 samples"):
        run(path, source=tmp_path / "reversed.cf32")


def test_nothing_generates_it(tmp_path):
    for attempt in (
        lambda: run("renew"),
        lambda: generate(tmp_path / "out", frames=1, name="renew"),
        lambda: make_plan(transmitters_alone(configured("renew", []), str(tmp_path / "tx"), False)),
    ):
        with pytest.raises(UsageError, match=r"does not generate it.*--input"):
            attempt()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [name for name in bundled_flowgraphs() if not name.startswith(("renew", "oracle"))])
def test_other_receivers_refuse_it(name, tmp_path):
    received(air_of(RENEW), [0], 4000)[0].tofile(tmp_path / "in.cf32")
    flowgraph = configured(name, [])
    flowgraph.tables["air"] = RENEW
    use_input(flowgraph, [str(tmp_path / "in.cf32")])
    with pytest.raises(UsageError, match=r'cannot receive air\.training "stated"'):
        make_plan(flowgraph)


@pytest.mark.parametrize("block", [BurstFinder, BurstDetector])
def test_its_blocks_refuse_other_schemes(block):
    with pytest.raises(UsageError, match=r'needs air\.training "stated"'):
        block().check(Air())


@pytest.mark.parametrize("table", [RENEW, OTHER], ids=["renew", "other"])
def test_the_air_survives_being_stored(table):
    air = air_of(table)
    assert Air(**air.table()) == air
    assert air.stream_rate == pytest.approx(table["sample_rate"])


def known(**keys):
    return {"known_symbols": [keys]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"training": "gst"}, 'air.used_bins belongs to air.training "stated"'),
        ({"fft_size": None}, "needs air.fft_size"),
        ({"known_symbols": []}, "needs air.known_symbols"),
        ({"users": 33}, "at most 32 users"),
        ({"preamble": True}, "air.preamble has no meaning"),
        ({"subcarriers": 48}, "this waveform makes it 52"),
        ({"used_bins": [[1, 64]]}, "between -32 and 63"),
        ({"used_bins": [[5, 1]]}, "that ascend"),
        ({"used_bins": [-1, 63]}, "names a bin twice"),
        ({"used_bins": [[-26, 26]]}, "has 52 values, but air.used_bins names 53"),
        ({"pilot_bins": [0, 1, 2, 3]}, "Bin 0 is in air.pilot_bins but not"),
        ({"pilot_bins": [[-26, -1], [1, 26]]}, "leaves no bin for data"),
        ({"pilot_values": None}, "Give both"),
        ({"pilot_values": ["+++"]}, "has 3 values, but there are 4"),
        ({"pilot_values": [1, 1, 1, 1]}, "air.pilot_values cannot be"),
        ({"pilot_values": ["++++"] * 3}, "has 3 entries"),
        ({"pilot_values": ["++x+"]}, "holds 'x'"),
        ({"pilot_values": [[1, 1, 1, float("nan")]]}, "holds a value beyond"),
        (known(prefix=3), "either in_turn or together"),
        (known(in_turn=TRAINING, repeat=2), "unknown field repeat"),
        (known(in_turn=TRAINING, prefix=65), "prefix exceeds"),
        (known(in_turn=TRAINING, after_slots=47), "after_slots is 47"),
        (known(in_turn=TRAINING, after_slots=1), "User 0 sends nothing in the preamble"),
        (known(in_turn="0" * 52), "is all zeros"),
        (known(together=[TRAINING]), "has 1 entries, but air.users is 2"),
        (known(together=[TRAINING, "0" * 52]), "User 1 sends nothing"),
        (known(together=[TRAINING] * 2), "does not tell user 0 from the others"),
        (known(in_turn=TRAINING) | {"cyclic_prefix": 0}, "samples that are sent twice"),
    ],
)
def test_a_wrong_statement_is_refused(changes, message):
    with pytest.raises(UsageError, match=message):
        air = air_of(RENEW, **changes)
        BurstFinder().check(air)
        BurstDetector().check(air)
