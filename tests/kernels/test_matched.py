import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe.blocks.kernels.matched import matched_weights, mean_powers

quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def gaussian(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@quick
@given(st.integers(1, 19), st.integers(1, 35), st.booleans(), st.sampled_from([1, 1e-6, 3e4]))
def test_weights_are_the_scaled_channels(users, count, normalised, level):
    channels, scales = np.float32(level) * gaussian(6, users, count), np.float32([1, 2, 0.5])
    channels[1, 0] = 0
    weights, powers = matched_weights(channels, scales, normalised)
    wanted_powers = (abs(channels.astype(complex)) ** 2).sum(axis=2)
    divisors = np.where(wanted_powers > 0, wanted_powers, 1) if normalised else np.ones_like(wanted_powers)
    np.testing.assert_allclose(powers, wanted_powers, rtol=1e-5)
    wanted = channels / divisors[..., None] * np.tile(scales, 2)[:, None, None]
    np.testing.assert_allclose(weights[:, :, :users], wanted.swapaxes(1, 2), rtol=1e-5)


@quick
@given(st.integers(1, 170), st.integers(1, 19))
def test_mean_powers(length, users):
    symbols = gaussian(3, length, users)
    np.testing.assert_allclose(mean_powers(symbols), (abs(symbols) ** 2).mean(axis=1), rtol=1e-5)
