import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from reference.simulated import by_block
from rxpipe import Air, Span, UsageError
from rxpipe.blocks.detection.matched_filter import MatchedFilter
from rxpipe.blocks.estimation.comb import CombEstimator
from rxpipe.blocks.estimation.oracle_channels import OracleChannels
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of
from support.runs import generate, run
from support.scenarios import Drop, changed, of_kind, started

AIR = Air(
    training="gst", radios=3, users=5, subcarriers=64, block_subcarriers=1, block_slots=7, data_symbols=2, comb=2,
    delay_spread=16,
)  # fmt: skip
ECHOES = {"taps": 12, "rice_db": -100, "snr_db": 15}


def estimated(drop, **settings):
    """Channels and least squares on the comb, both [frame, subcarrier, user, channel]."""
    block, allocation = started(CombEstimator(**settings), drop.air), allocation_of(drop.air)
    channels = np.concatenate([block.process(bins).channels for bins in drop.batches()])
    return channels, drop.bins.values[:, :: drop.air.comb, allocation.pilot_bins] / allocation.pilot_amplitude


@pytest.mark.parametrize("air", [AIR, changed(AIR, subcarriers=50, comb=3, delay_spread=11.6)], ids=["2", "3"])
def test_is_as_good_as_lmmse_with_known_gains_and_noise(air):
    drop = Drop(air, 48, **ECHOES)
    (channels, on_comb), true = estimated(drop), drop.channels.reshape(48, air.subcarriers, air.users, -1)
    delays = np.linspace(-0.5, air.delay_spread, 500)
    turns = np.exp(-2j * np.pi * np.outer(np.arange(air.subcarriers), delays) / air.subcarriers)
    correlation = (turns @ turns.conj().T / len(delays))[:, :: air.comb]
    for user, radio in np.ndindex(drop.snr.shape):
        link = np.s_[24:, :, user, 4 * radio : 4 * radio + 4]
        loading = np.eye(on_comb.shape[1]) / (air.block_samples * air.pilot_energy_share * drop.snr[user, radio])
        wanted = correlation @ np.linalg.inv(correlation[:: air.comb] + loading) @ on_comb[link]
        assert np.linalg.norm(channels[link] - true[link]) ** 2 < 1.1 * np.linalg.norm(wanted - true[link]) ** 2


def test_the_spline_is_the_cubic_through_the_comb():
    channels, on_comb = estimated(Drop(AIR, 2, **ECHOES), interpolation="spline")
    wanted = CubicSpline(np.arange(0, 64, 2), on_comb, axis=1)(np.arange(64))
    np.testing.assert_allclose(channels, wanted, atol=1e-4 * abs(wanted).max())


def test_a_frame_that_is_not_finite_spoils_no_other():
    drop = Drop(AIR, 24, **ECHOES)
    clean = estimated(drop)[0]
    drop.bins.values[0], drop.bins.values[3, 4, 0, 0] = 0, np.nan
    channels = estimated(drop)[0]
    assert np.linalg.norm(channels[16:] - clean[16:]) < 0.02 * np.linalg.norm(clean[16:])


def test_warns_of_a_comb_that_is_barely_dense_enough(caplog):
    started(CombEstimator(), AIR)
    assert not caplog.text
    started(CombEstimator(), changed(AIR, comb=4))
    assert "Lower air.delay_spread to 12 or less" in caplog.text


def test_lmmse_beats_the_spline_and_surfaces_beat_none():
    def errors(*keys):
        return run("gst-ofdm-ris", "traffic.snr_db=5", "traffic.rice_db=0", *keys, frames=32)["ber"]

    usual = errors()
    assert usual < 0.7 * errors("comb-estimator.interpolation=spline")
    assert usual < 0.7 * errors("traffic.surfaces=0")


@pytest.mark.parametrize("keys", [["air.training=superimposed", "air.data_symbols=7"], ["air.training=regular-pilots"]])
def test_other_schemes_work_on_a_comb(keys):
    easy = "air.modulation=qpsk", "air.users=2", "air.pilot_share=0.7"
    assert run("gst-ofdm-ris", *keys, *easy, frames=16)["ber"] < 0.05


@pytest.mark.parametrize("keys", [{}, {"training": "superimposed", "data_symbols": 7}])
def test_a_matched_filter_takes_given_channels_on_and_off_the_comb(keys):
    air = changed(AIR, users=1, **keys)
    drop = Drop(air, 1, **ECHOES | {"snr_db": 60})
    channels = started(OracleChannels(), air).process(drop.bins, drop.truths[0])
    block = started(MatchedFilter(), air, connected=frozenset({"bins", "given", "estimates"}))
    found = of_kind(Estimates, [block.process(drop.bins.during(Span(0, 1)), channels)])
    np.testing.assert_allclose(by_block(found, "symbols"), constellation("16qam")[drop.sent], atol=0.01)


def test_a_recordings_unset_keys_are_not_filled_from_the_flowgraph(tmp_path):
    sizes = "air.users=3", "air.block_subcarriers=1", "air.block_slots=7", "traffic.taps=8"
    generate(tmp_path / "comb", *sizes, "air.comb=3", frames=16, name="gst")
    summary = run("gst-ofdm-ris", source=tmp_path / "comb")
    assert Air(**summary["air"]).data_samples == 4
    assert summary["ber"] < 0.01
    generate(tmp_path / "none", *sizes, frames=1, name="gst")
    with pytest.raises(UsageError, match='use the flowgraph "gst"'):
        run("gst-ofdm-ris", source=tmp_path / "none")
