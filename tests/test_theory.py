import dataclasses

import numpy as np
import pytest
from scipy.special import entr

from reference import soft_bins
from reference.rayleigh_bins import air_of, bit_errors, controlled_snr, draw
from rxpipe import Air, UsageError
from rxpipe.blocks import theory
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of

pytestmark = pytest.mark.filterwarnings("error")
FUNCTIONS = theory.estimation_error, theory.matched_filter_powers, theory.matched_filter_sinr, theory.best_training
SCHEMES = "gst", "superimposed", "regular-pilots"


def measured(air, snr, blocks):
    """The error, the four powers and the SINR of least squares with a matched filter."""
    values, labels, channels, sent = draw(np.random.default_rng(1), air, snr, blocks)
    allocation, symbols = allocation_of(air), constellation(air.modulation)[labels]
    estimates = values[:, allocation.pilot_bins] / allocation.pilot_amplitude
    error = (abs(estimates - channels) ** 2).mean(axis=0, dtype=float).reshape(*snr.shape, -1).mean(axis=2)

    def read(bins):
        return np.take_along_axis(bins, allocation.data_bins[None], axis=2) / allocation.data_amplitude

    def mean(samples):
        return samples.mean(axis=(0, 2), dtype=complex).real

    energy, gains = np.vecdot(estimates, estimates)[..., None], estimates.conj() @ channels.mT
    own_pilot = read(allocation.pilot_amplitude * np.eye(allocation.bins, dtype="f")[None, allocation.pilot_bins])
    output = read(estimates.conj() @ values.mT) - energy * own_pilot
    cross = read((gains * ~np.eye(air.users, dtype=bool)) @ sent)
    noise = read(estimates.conj() @ (values.mT - channels.mT @ sent))
    parts = energy * symbols, output - energy * symbols - cross - noise, cross, noise
    useful = mean(output * symbols.conj()) ** 2 / mean(abs(symbols) ** 2)
    return error, [mean(abs(part) ** 2) for part in parts], useful / (mean(abs(output) ** 2) - useful)


@pytest.mark.parametrize(
    ("training", "samples", "users", "symbols", "share", "modulation", "radios", "level"),
    [
        ("gst", 6, 3, 3, 0.5, "qpsk", 1, 10),
        ("gst", 8, 3, 2, 0.3, "16qam", 3, 0.2),
        ("gst", 6, 5, 3, 0.15, "16qam", 3, 3),
        ("gst", 4, 6, 2, 0.3, "16qam", 2, 1),
        ("superimposed", 6, 3, 6, 0.5, "qpsk", 3, 0.2),
        ("superimposed", 4, 2, 4, 0.15, "16qam", 1, 10),
        ("superimposed", 3, 4, 3, 0.55, "16qam", 2, 1),
        ("regular-pilots", 7, 3, 4, 0.4, "16qam", 2, 1),
        ("regular-pilots", 4, 3, 2, 0.3, "64qam", 2, 3),
    ],
)
def test_the_closed_forms_match_a_simulation(training, samples, users, symbols, share, modulation, radios, level):
    air = air_of(samples, users, symbols, share, training, modulation=modulation, radios=radios, antennas=3)
    snr = level * np.random.default_rng(2).uniform(0.2, 1, (users, radios))
    error, powers, sinr = measured(air, snr, 150_000)
    np.testing.assert_allclose(theory.estimation_error(air, snr), error, rtol=0.01)
    np.testing.assert_allclose(theory.matched_filter_powers(air, snr), powers, rtol=0.03)
    np.testing.assert_allclose(theory.matched_filter_sinr(air, snr), sinr, rtol=0.03)


def test_one_radio_gives_the_first_theorem():
    air, snr = air_of(6, 2, 4, 0.5, radios=1, antennas=4), np.array([[2.0], [5.0]])
    alpha, beta, other = 1 / 3, snr[:, 0], snr[::-1, 0]
    expected = (alpha + beta) ** 2 * 20, 20 * alpha**2 + 4 * alpha * beta, 4 * other * (alpha + beta)
    np.testing.assert_allclose(theory.matched_filter_powers(air, snr), [*expected, 16 / 3 * (alpha + beta)])


@pytest.mark.parametrize("training", SCHEMES)
@pytest.mark.parametrize(("samples", "users"), [(30, 4), (12, 8), (5, 7)])
def test_no_grid_point_beats_the_matched_filters_best(training, samples, users):
    air = air_of(samples, users, training=training)
    snr = controlled_snr(np.random.default_rng(3), air, 12, 1)[0]

    def rate(symbols, share):
        sinr = theory.matched_filter_sinr(dataclasses.replace(air, data_symbols=symbols, pilot_share=share), snr)
        return symbols / samples * np.log2(1 + sinr).sum()

    best = theory.best_training(air, snr, "matched-filter")
    assert best.rate == pytest.approx(rate(best.data_symbols, best.pilot_share))
    counts = [samples] if training == "superimposed" else range(1, samples)
    assert best.rate > 0.998 * max(rate(count, share / 20) for count in counts for share in range(1, 20))


def soft_rate(air, snr, blocks):
    """Of the iterative receiver's hard decisions. Every call sees the same channels and noise."""
    values, labels, _, _ = draw(np.random.default_rng(4), air, snr, blocks)
    allocation, points = allocation_of(air), constellation(air.modulation)
    passes, leave_out = 3 if allocation.orthogonal else 8, allocation.bins < 100
    symbols, _, _ = soft_bins.receive(values, allocation, snr, np.ones(air.radios), points, passes, leave_out)
    wrong = bit_errors(symbols, labels, air.modulation).mean(axis=0)
    return air.data_samples / allocation.bins * np.log2(len(points)) * (1 - (entr(wrong) + entr(1 - wrong)) / np.log(2))


@pytest.mark.parametrize(
    ("samples", "modulation", "snr_db", "counts", "shares", "blocks"),
    [
        (168, "16qam", 16, (160, 164), (0.05, 0.1, 0.2), 5),
        (24, "16qam", 19, (16, 19, 22), (0.2, 0.4), 25),
        (12, "qpsk", 12, (8, 10, 11), (0.25, 0.45), 50),
    ],
)
def test_the_soft_choice_is_near_the_best_of_a_simulated_grid(samples, modulation, snr_db, counts, shares, blocks):
    air = air_of(samples, 8, modulation=modulation)
    snr = controlled_snr(np.random.default_rng(5), air, snr_db, 1)[0]

    def rate(symbols, share):
        return soft_rate(dataclasses.replace(air, data_symbols=symbols, pilot_share=share), snr, blocks).sum()

    best = theory.best_training(air, snr)
    achieved = rate(best.data_symbols, best.pilot_share)
    assert achieved > 0.95 * max(rate(count, share) for count in counts for share in shares)
    assert best.rate == pytest.approx(achieved, rel=0.1)


@pytest.mark.parametrize("training", SCHEMES)
@pytest.mark.parametrize("receiver", ["soft", "matched-filter"])
def test_silent_users_and_extreme_levels_give_a_usable_training(training, receiver):
    air = air_of(4, 5, training=training, radios=2)
    pattern = np.array([[0, 0], [1, 0], [0.5, 1], [1e-6, 1e-3], [1, 1]])
    rates = []
    for level in 1e-9, 1, 1e12:
        assert theory.matched_filter_sinr(air, level * pattern)[0] == 0
        symbols, share, rate = theory.best_training(air, level * pattern, receiver)
        assert dataclasses.replace(air, data_symbols=symbols, pilot_share=share).data_samples == symbols
        rates.append(rate)
    assert 0 <= rates[0] < 1e-6 < rates[1] < rates[2] < 4 * 4


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("air", "snr", "cause"),
    [
        (Air(), np.ones((8, 8)), "random pilots"),
        (Air(training="gst", block_subcarriers=1, comb=2), np.ones((8, 8)), "air.comb is 2"),
        (Air(training="gst", users=3), np.ones((8, 3)), r"shape \(3, 8\)"),
        (Air(training="gst"), 10, "shape"),
        (Air(training="gst"), np.full((8, 8), -3), "holds -3.*not dB"),
        (Air(training="gst"), np.full((8, 8), np.nan), "holds nan"),
        (Air(training="gst"), np.full((8, 8), np.inf), "holds inf"),
        (Air(training="gst"), np.ones((8, 8), complex), "real numbers"),
        (Air(training="gst"), [[1], [1, 2]], "real numbers"),
    ],
)
def test_bad_input_is_refused(function, air, snr, cause):
    with pytest.raises(UsageError, match=cause):
        function(air, snr)


def test_the_search_needs_a_known_receiver_and_a_signal():
    with pytest.raises(UsageError, match='Choose "soft" or "matched-filter"'):
        theory.best_training(Air(training="gst"), np.ones((8, 8)), "mmse")
    with pytest.raises(UsageError, match="0 everywhere"):
        theory.best_training(Air(training="gst"), np.zeros((8, 8)))


@pytest.mark.parametrize(("training", "samples"), [("gst", 6), ("regular-pilots", 12), ("regular-pilots", 168)])
def test_the_soft_choice_keeps_users_apart(training, samples):
    air = dataclasses.replace(air_of(samples, 8, modulation="qpsk"), training=training)
    best = theory.best_training(air, controlled_snr(np.random.default_rng(5), air, 12, 1)[0])
    assert allocation_of(dataclasses.replace(air, data_symbols=best.data_symbols)).alike() is None
