import logging

import numpy as np
import pytest

from reference import propagation
from reference.simulated import by_block, covariances, generate
from rxpipe import Air, Span
from rxpipe.blocks.simulation.draws import Draws
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.transmitters import Transmitters
from rxpipe.blocks.simulation.uplink import Uplink

SIZES = {"radios": 3, "antennas": 3, "users": 3, "subcarriers": 30, "block_slots": 7}
NARROW = Air(**SIZES, block_subcarriers=1)
COMB = Air(**SIZES, block_subcarriers=1, training="gst", comb=2, delay_spread=8)


@pytest.mark.parametrize("surfaces", [0, 2])
@pytest.mark.parametrize(("taps", "decay", "offset"), [(1, 3, 0.5), (5, 2, 0), (7, 10, 2.3)])
def test_taps_have_their_delays_and_powers_and_the_first_has_the_ray(taps, decay, offset, surfaces):
    _, truths = generate(NARROW, 2000, taps=taps, tap_decay=decay, tap_offset=offset, surfaces=surfaces)
    channels = by_block(truths, "channels").reshape(2000, 30, -1)
    turns = np.exp(-2j * np.pi * np.outer(np.arange(30), offset + np.arange(taps)) / 30)
    gains = np.linalg.pinv(turns) @ channels
    assert abs(turns @ gains - channels).max() < 1e-5 * abs(channels).max()

    profile = np.exp(-np.arange(taps) / decay)
    expected = np.outer(profile / profile.sum(), truths[0].scattered.diagonal(0, 2, 3).real)
    expected[0] += abs(truths[0].direct.ravel()) ** 2
    gains /= np.sqrt(expected)
    assert abs(np.mean(abs(gains) ** 2, axis=0) - 1).max() < 0.1
    series = np.hstack([gains[:, :, 0], np.roll(gains[:, :, 0], 1, axis=0), gains[:, :, -1]])
    assert abs(series.T @ series.conj() / 2000 - np.eye(3 * taps)).max() < 0.1


def test_each_subcarrier_has_the_stated_covariances():
    _, truths = generate(NARROW, 4000, taps=6, rice_db=0)
    stated = covariances(truths[0])
    deviation = np.sqrt(stated.diagonal(0, 1, 2).real)
    for subcarrier in 0, 13, 29:
        channels = by_block(truths, "channels")[subcarrier::30].astype(complex)
        measured = np.einsum("bkm,bkn->kmn", channels, channels.conj()) / len(channels)
        assert abs((measured - stated) / deviation[:, :, None] / deviation[:, None]).max() < 0.06


@pytest.mark.parametrize("width", [1, 5, 30])
@pytest.mark.parametrize("training", ["random-pilots", "gst", "superimposed", "regular-pilots"])
def test_each_subcarrier_of_a_block_has_its_own_channel_and_the_truth_their_mean(training, width):
    air, settings = Air(**SIZES, block_subcarriers=width, training=training), {"taps": 6, "activity": 0.7, "snr_db": 30}
    samples, truths = generate(air, 24, **settings)
    channels = by_block(generate(NARROW, 24, **settings)[1], "channels")
    means = channels.reshape(-1, width, 3, 9).mean(axis=1)
    np.testing.assert_allclose(by_block(truths, "channels"), means, atol=1e-3)
    np.testing.assert_array_equal(by_block(truths, "active"), means.any(axis=2))

    _, sent = Transmitters(air, Draws(1)).send(Span(0, 24))
    by_subcarrier = sent.reshape(-1, 7, width, 3).swapaxes(1, 2).reshape(-1, 7, 3)
    noise = samples - propagation.received(by_subcarrier, channels, 24, 1)
    assert np.mean(abs(noise) ** 2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("settings", [{"taps": 5}, {"surfaces": 2}, {"taps": 5, "surfaces": 3, "area_m": 600}])
def test_a_frame_depends_on_its_number_alone(settings):
    settings = {**settings, "speed_mps": 20, "activity": 0.7, "stay_seconds": 0.008, "away_seconds": 0.016}
    whole, _ = generate(NARROW, 64, **settings)
    assert np.isfinite(whole).all()
    uplink = Uplink(Scenario(**settings), NARROW)
    for span in Span(51, 3), Span(17, 1), Span(38, 2), Span(0, 1):
        np.testing.assert_array_equal(uplink.frames(span)[0], whole[span.first : span.end])


@pytest.mark.parametrize(
    ("air", "settings", "words"),
    [
        (COMB, {"taps": 8}, None),
        (COMB, {"taps": 9, "tap_offset": 0}, None),
        (NARROW, {"taps": 29}, None),
        (COMB, {"taps": 9}, "Set traffic.taps to 8 or fewer, or air.delay_spread to between 8.5 and 15."),
        (COMB, {"taps": 20}, "Set traffic.taps to 8 or fewer."),
        (COMB, {"taps": 1, "tap_offset": 20}, "Lower traffic.tap_offset."),
    ],
)
def test_echoes_beyond_the_combs_reach_get_one_warning(air, settings, words, monkeypatch):
    said = []
    monkeypatch.setattr(logging.getLogger("rxpipe"), "warning", said.append)
    generate(air, 20, **settings)
    assert ["0 to 8," in each and each.endswith(words) for each in said] == ([True] if words else [])
