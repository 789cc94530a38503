import numpy as np
import pytest

from reference import printed_iterating
from reference.rayleigh_bins import air_of, bit_errors, controlled_snr, draw, microcell_snr
from rxpipe import UsageError
from rxpipe.blocks.detection.printed_iteration import printed_iteration
from rxpipe.blocks.training import allocation_of

pytestmark = pytest.mark.filterwarnings("error")
FORMS = "per-slot", "block"


def iterate(air, values, form, sweeps):
    allocation = allocation_of(air)
    transformed = allocation.reserved if air.training == "regular-pilots" else allocation.bins
    return printed_iteration(values, allocation, form, sweeps, transformed)


def short_blocks(users, symbols=3, blocks=600):
    """The paper's own setting."""
    air, rng = air_of(6, users, symbols, 0.5, radios=32, antennas=2, modulation="qpsk"), np.random.default_rng(1)
    return air, *draw(rng, air, microcell_snr(rng, air, 1000, blocks), blocks)[:2]


def long_blocks():
    air, rng = air_of(168, 8, 160, 0.2), np.random.default_rng(2)
    return air, *draw(rng, air, controlled_snr(rng, air, 16, 120), 120)[:2]


@pytest.mark.parametrize(
    ("training", "samples", "users", "symbols", "form"),
    [
        *[("gst", 7, 3, 2, form) for form in FORMS],
        *[("gst", 13, 2, 12, form) for form in FORMS],
        *[("gst", 5, 1, 4, form) for form in FORMS],
        *[("superimposed", 11, 2, 11, form) for form in FORMS],
        *[("regular-pilots", 9, 2, 6, form) for form in FORMS],
        ("gst", 5, 7, 3, "block"),
    ],
)
@pytest.mark.parametrize("sweeps", [1, 2, 3])
def test_it_agrees_with_its_twin(training, samples, users, symbols, form, sweeps):
    air, rng = air_of(samples, users, symbols, 0.4, training, radios=5, antennas=3), np.random.default_rng(3)
    values = draw(rng, air, rng.uniform(1, 10, (users, 5)), 12)[0]
    transformed = samples - symbols if training == "regular-pilots" else samples
    *expected, verdicts = printed_iterating.printed_iteration(values, allocation_of(air), form, sweeps, transformed)
    *estimates, diverged = iterate(air, values, form, sweeps)
    assert np.array_equal(diverged, verdicts)
    for ours, theirs in zip(estimates, expected, strict=True):
        assert ours.dtype == np.complex64
        np.testing.assert_allclose(ours[~diverged], theirs[~diverged], atol=2e-4)


@pytest.mark.parametrize("form", FORMS)
def test_no_sweeps_is_the_matched_filter(form):
    air, values, _ = short_blocks(5, blocks=20)
    symbols, _, diverged = iterate(air, values, form, 0)
    assert not diverged.any()
    expected, *_ = printed_iterating.printed_iteration(values, allocation_of(air), "block", 0, 6)
    np.testing.assert_allclose(symbols, expected, atol=1e-4)


@pytest.mark.parametrize(("make", "sweeps"), [(long_blocks, 1), (long_blocks, 30), (lambda: short_blocks(3), 3)])
def test_the_per_slot_form_says_that_it_diverges(make, sweeps):
    air, values, _ = make()
    symbols, channels, diverged = iterate(air, values, "per-slot", sweeps)
    assert diverged.mean() > 0.98
    assert not symbols[diverged].any() and not channels[diverged].any()


def test_with_a_loop_gain_below_one_it_stays_bounded_but_hurts():
    air, values, labels = short_blocks(2, symbols=1)
    plain, iterated = (iterate(air, values, "per-slot", sweeps) for sweeps in (0, 3))
    assert not iterated.diverged.any()
    assert bit_errors(plain.symbols, labels, "qpsk").mean() < 0.01
    assert 0.04 < bit_errors(iterated.symbols, labels, "qpsk").mean() < 0.1


@pytest.mark.parametrize("make", [long_blocks, lambda: short_blocks(3)])
def test_the_block_form_helps_when_the_pilots_are_clear(make):
    air, values, labels = make()
    plain, iterated = (iterate(air, values, "block", sweeps) for sweeps in (0, 3))
    assert not iterated.diverged.any()
    before, after = (bit_errors(result.symbols, labels, air.modulation).mean() for result in (plain, iterated))
    assert after < before / 3
    np.testing.assert_allclose(iterated.channels, plain.channels, rtol=1e-5)


def test_a_channel_that_is_cancelled_to_nothing_counts_as_divergence():
    air = air_of(9, 3, 7, 0.5, "regular-pilots")
    values = draw(np.random.default_rng(4), air, np.ones((3, 8)), 20)[0]
    assert iterate(air, values, "block", 2).diverged.all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_the_level_does_not_matter(form, scale):
    air, values, _ = short_blocks(5, blocks=60)
    usual, scaled = iterate(air, values, form, 1), iterate(air, values * scale, form, 1)
    assert np.array_equal(scaled.diverged, usual.diverged) and not usual.diverged.all()
    np.testing.assert_allclose(scaled.symbols, usual.symbols, atol=1e-5)
    np.testing.assert_allclose(scaled.channels / scale, usual.channels, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_block_does_not_depend_on_its_neighbours(form):
    air, values, _ = short_blocks(5, blocks=40)
    values[3], values[5, 2, 1], values[7, 0, 0], values[9] = 0, np.nan, np.inf, values[9] * 1e20
    original, together = values.copy(), iterate(air, values, form, 1)
    assert np.array_equal(values, original, equal_nan=True)
    assert together.diverged[[5, 7]].all() and not together.diverged[3] and not together.symbols[3].any()
    alone = zip(*(iterate(air, block[None], form, 1) for block in values), strict=True)
    for whole, parts in zip(together, alone, strict=True):
        assert np.array_equal(whole, np.concatenate(parts))
    assert iterate(air, values[:0], form, 1).symbols.shape == (0, 3, 5)


@pytest.mark.parametrize(
    ("bins", "form", "sweeps", "transformed", "cause"),
    [
        (6, "slot", 1, 6, "form"),
        (6, "block", -1, 6, "sweeps"),
        (5, "block", 1, 6, "shape"),
        (6, "block", 1, 7, "3 to 6"),
    ],
)
def test_bad_input_is_refused(bins, form, sweeps, transformed, cause):
    with pytest.raises(UsageError, match=cause):
        printed_iteration(np.ones((2, bins, 4), np.complex64), allocation_of(air_of(6, 3)), form, sweeps, transformed)
