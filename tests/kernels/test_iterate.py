from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import iterating
from rxpipe.blocks.kernels.collisions import RadioPriors, estimate_channels
from rxpipe.blocks.kernels.grid import grid_of
from rxpipe.blocks.kernels.iterate import Blocks, IterativeKernel
from rxpipe.blocks.modulation import constellation

# Slots, subcarriers, pilots, radios, antennas, users.
SHAPES = [(14, 12, 4, 8, 4, 8), (7, 5, 2, 1, 3, 1), (61, 1, 3, 5, 3, 4), (1, 97, 5, 9, 5, 9), (13, 11, 4, 3, 11, 17)]
BLOCKS = 3


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def padded(per_user):
    return np.pad(per_user, [(0, 0), (0, 0), (0, -per_user.shape[2] % 8)]).astype(np.complex64)


def positive(rng, *shape):
    factor = gaussian(rng, *shape, shape[-1])
    return factor @ factor.conj().swapaxes(-1, -2) + 0.01 * np.eye(shape[-1])


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 11), st.integers(1, 7), st.integers(1, 10), st.integers(2, 5), st.sampled_from([1, 1e-6, 3e4]))
def test_collision_aware_estimates_match_their_twin(radios, antennas, users, pilots, scale):
    rng = np.random.default_rng(radios)
    covariances, noise = (scale**2 * positive(rng, *lead, radios, antennas) for lead in ([users], []))
    vectors = (scale * gaussian(rng, BLOCKS, pilots, radios * antennas)).astype(np.complex64)
    index, sign = rng.integers(pilots, size=(BLOCKS, users)), rng.choice(np.float32([1, -1]), (BLOCKS, users))
    carry = rng.choice(np.complex64([0, 0.6j, 1, -0.8]), (BLOCKS, users))
    previous = scale * gaussian(rng, BLOCKS, radios * antennas, users)
    channels, direct = padded(previous), 2 * scale * gaussian(rng, users, radios * antennas)
    filtered = estimate_channels(RadioPriors(covariances, direct, noise), vectors, index, sign, carry, channels)
    for b in range(BLOCKS):
        wanted = iterating.start(covariances, direct, noise, vectors[b], index[b], sign[b], carry[b], previous[b])
        for got, want in zip((channels[b], filtered[b]), wanted, strict=True):
            np.testing.assert_allclose(got[:, :users], want, atol=1e-4 * abs(want).max())
            assert not got[:, users:].any()


def make_case(shape, modulation="16qam", snr_db=24, slope=0.0, seed=0):
    """`snr_db` is over all antennas. The start is the true channel with an error 20 dB down."""
    slots, subcarriers, pilots, radios, antennas, users = shape
    rng, points, channels = np.random.default_rng(seed), constellation(modulation), radios * antennas
    index, sign = rng.integers(pilots, size=(BLOCKS, users)), rng.choice(np.float32([1, -1]), (BLOCKS, users))
    x = rng.choice(points, (BLOCKS, slots * subcarriers, users)).astype(complex)
    x[:, :pilots] = sign[:, None] * np.exp(-2j * np.pi * np.arange(pilots)[:, None] * index[:, None] / pilots)
    gain = 10 ** (snr_db / 10) / channels
    h, ramp = np.sqrt(gain) * gaussian(rng, BLOCKS, channels, users), np.linspace(-1, 1, x.shape[1])[:, None]
    y = (x * np.exp(1j * slope * ramp)) @ h.swapaxes(1, 2) + gaussian(rng, BLOCKS, x.shape[1], channels)
    start = h + 0.1 * np.sqrt(gain) * gaussian(rng, *h.shape)
    gains, noise = gain * rng.uniform(0.5, 2, (users, radios)), rng.uniform(0.5, 2, radios)
    filtered = start / (1 + 0.01 * gain * users)
    return SimpleNamespace(**locals())


def run_kernel(
    case, passes, least_progress=-1.0, sloped=False, scale=1.0, integers=False, rows=slice(None), sending=None,
    turns=None,
):  # fmt: skip
    slots, subcarriers = case.shape[:2]
    y = scale * case.y[rows]
    frames = y.reshape(len(y), slots, subcarriers, -1).swapaxes(0, 1).reshape(1, slots, len(y) * subcarriers, -1)
    frames = np.ascontiguousarray(frames, np.complex64)
    if integers:
        frames = frames[..., None].view(np.float32).round().astype(np.int16)
    kernel = IterativeKernel(slots, subcarriers, np.fft.fft(np.eye(case.pilots)), *case.shape[3:], case.points, sending)
    channels = padded(scale * case.start[rows])
    kernel.expect(scale**2 * case.gains, scale**2 * case.noise)
    kernel.expect_turns(turns)
    given = Blocks(
        frames, grid_of(frames.shape, subcarriers), case.index[rows], case.sign[rows], np.full(len(y), sloped)
    )
    found = kernel(given, channels, padded(case.filtered[rows] / scale), passes, least_progress)
    return found, channels[:, :, : case.users] / scale


def run_twin(case, block, passes, *more):
    start = case.start[block], case.filtered[block]
    return iterating.iterate(
        case.y[block], case.x[block, : case.pilots], *start, case.gains, case.noise, case.points, passes, *more
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    ("modulation", "snr_db", "passes", "options"),
    [
        ("16qam", 20, 0, {}),
        ("16qam", 20, 3, {}),
        ("qpsk", 12, 2, {"scale": 1e-6}),
        ("64qam", 26, 2, {"scale": 3e4}),
        ("256qam", 14, 1, {}),
        ("16qam", 20, 1, {"scale": 500, "integers": True}),
    ],
)
def test_detection_matches_its_twin(shape, modulation, snr_db, passes, options):
    case = make_case(shape, modulation, snr_db)
    found, channels = run_kernel(case, passes, **options)
    for b in range(BLOCKS):
        estimates, _, variance, wanted, noise = run_twin(case, b, passes)
        np.testing.assert_allclose(found.symbols[b], estimates[case.pilots :], atol=0.01)
        np.testing.assert_allclose(found.variance[b], variance, rtol=0.01)
        np.testing.assert_allclose(channels[b], wanted, atol=3e-3 * abs(wanted).max())
        np.testing.assert_allclose(found.noise[b] / options.get("scale", 1) ** 2, noise, rtol=0.01)
        pilot_error = (abs(estimates - case.x[b]) ** 2)[: case.pilots].mean(axis=0)
        np.testing.assert_allclose(found.pilot_error[b], pilot_error, rtol=0.03, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_known_turns_match_the_twin(shape):
    case = make_case(shape, snr_db=20)
    turns = np.exp(1j * np.outer(np.linspace(0, 1, case.x.shape[1]), case.rng.uniform(-1, 1, case.users)))
    case.y += (case.x * (turns - 1)) @ case.h.swapaxes(1, 2)
    found, channels = run_kernel(case, 2, turns=turns)
    for b in range(BLOCKS):
        estimates, _, _, wanted, _ = run_twin(case, b, 2, 1, turns)
        np.testing.assert_allclose(found.symbols[b], estimates[case.pilots :], atol=0.01)
        np.testing.assert_allclose(channels[b], wanted, atol=3e-3 * abs(wanted).max())


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_samples_that_a_user_leaves_empty_match_the_twin(shape):
    case = make_case(shape, snr_db=20)
    sending = case.rng.random(case.x.shape[1:]) < 0.6
    sending[: case.pilots] = True
    case.y -= (case.x * ~sending) @ case.h.swapaxes(1, 2)
    found, channels = run_kernel(case, 2, sending=sending)
    for b in range(BLOCKS):
        estimates, _, variance, wanted, _ = run_twin(case, b, 2, sending)
        np.testing.assert_allclose(found.symbols[b], estimates[case.pilots :], atol=0.01)
        np.testing.assert_allclose(found.variance[b], variance, rtol=0.01)
        np.testing.assert_allclose(channels[b], wanted, atol=3e-3 * abs(wanted).max())


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_slopes_match_their_twin_and_help(shape):
    case = make_case(shape, "qpsk", 35, slope=0.3)
    (found, _), (flat, _) = run_kernel(case, 1, sloped=True), run_kernel(case, 1)
    for b in range(BLOCKS):
        estimates, ratio = iterating.without_slopes(*run_twin(case, b, 1)[:2], *shape[:2])
        np.testing.assert_allclose(found.symbols[b], estimates[case.pilots :], atol=0.01)
        assert found.slopes[b] == pytest.approx(ratio, rel=0.02)
    with_slopes, without = (np.mean(abs(each.symbols - case.x[:, case.pilots :]) ** 2) for each in (found, flat))
    assert with_slopes < 0.6 * without


def test_clean_blocks_stop_early_and_others_do_not():
    cases = make_case(SHAPES[0], "qpsk", 30), make_case(SHAPES[0], "64qam", 22)
    clean, noisy = (run_kernel(case, 6, 0.001)[0].passes for case in cases)
    assert clean.tolist() == [1, 1, 1]
    assert noisy.min() > 1


def test_a_block_does_not_depend_on_its_neighbours():
    case = make_case(SHAPES[3])
    case.y[0, 50] = np.nan
    case.y[1] = 0
    together, alone = run_kernel(case, 3, sloped=True)[0], run_kernel(case, 3, sloped=True, rows=slice(2, 3))[0]
    assert together.symbols[2].tobytes() == alone.symbols[0].tobytes()
    assert not together.symbols[:2].any()
    assert np.isposinf(together.variance[:2]).all()


def test_refuses_what_does_not_fit():
    with pytest.raises(ValueError, match="too short"):
        IterativeKernel(2, 2, np.eye(2), 1, 1, 4, constellation("qpsk"))
    case = make_case(SHAPES[0])
    case.index[0, 0] = 4
    with pytest.raises(ValueError, match="index holds"):
        run_kernel(case, 1)
