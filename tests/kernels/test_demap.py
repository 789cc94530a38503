import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import demapping
from reference.kernel_cases import as_received, quick
from reference.noisy_symbols import noisy_symbols, variances
from rxpipe.blocks.detection.axis import levels_of
from rxpipe.blocks.kernels.demap import LARGEST_LIMIT, log_likelihood_ratios
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation

every_modulation = pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
both_methods = pytest.mark.parametrize("exact", [True, False], ids=["exact", "max-log"])


def demap(symbols, variance, modulation, exact, limit=LARGEST_LIMIT):
    return log_likelihood_ratios(as_received(symbols), as_received(variance), levels_of(modulation), exact, limit)


@every_modulation
@both_methods
@pytest.mark.parametrize(
    ("length", "users", "limit"), [(1, 1, 64), (164, 8, 64), (5, 7, 3.5), (13, 9, 64), (3, 19, 32)]
)
def test_ratios_match_their_twin(modulation, exact, length, users, limit):
    rng = np.random.default_rng(1)
    variance = variances(rng, -30, 20, 3, users)
    symbols, _ = noisy_symbols(rng, modulation, length, variance)
    expected = demapping.log_likelihood_ratios(symbols, variance, constellation(modulation), exact, limit)
    ratios = demap(symbols, variance, modulation, exact, limit)
    assert (ratios.dtype, ratios.shape) == (np.float32, expected.shape)
    # Single precision rounds a squared distance by about 1e-7, which the variance then divides.
    assert (abs(ratios - expected) <= 2e-5 + 1e-6 / variance[..., None]).all()


@every_modulation
@both_methods
@pytest.mark.parametrize("variance", [1e-6, 1e-40, 0])
def test_clean_points_give_their_bits_at_the_limit(modulation, exact, variance):
    points = constellation(modulation)
    bits = demapping.bits_of(np.arange(len(points))[None, :, None], BITS_PER_SYMBOL[modulation])
    ratios = demap(points[None, :, None], np.full((1, 1), variance, np.float32), modulation, exact)
    np.testing.assert_array_equal(ratios, LARGEST_LIMIT * (1 - 2 * bits))


@every_modulation
@both_methods
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_what_is_not_finite_gives_zeros_and_harms_nothing_else(modulation, exact, value):
    variance = np.full((2, 11), 0.05, np.float32)
    symbols, _ = noisy_symbols(np.random.default_rng(2), modulation, 6, variance)
    expected = demap(symbols, variance, modulation, exact).reshape(2, 11, 6, -1)
    variance[0, 9], symbols[1, 4, 2] = value, complex(0.3, value)
    expected[0, 9] = expected[1, 2, 4] = 0
    np.testing.assert_array_equal(demap(symbols, variance, modulation, exact).reshape(expected.shape), expected)


@quick
@given(st.sampled_from(list(BITS_PER_SYMBOL)), st.booleans(), st.integers(1, 19), st.integers(0, 2**32))
def test_any_bit_pattern_gives_ratios_within_the_limit(modulation, exact, users, seed):
    rng = np.random.default_rng(seed)
    symbols = rng.integers(2**32, size=(9, 20, 2 * users), dtype=np.uint32).view(np.complex64)
    variance = rng.integers(2**32, size=(9, users), dtype=np.uint32).view(np.float32)
    ratios = demap(symbols, variance, modulation, exact, 20)
    assert (abs(ratios) <= 20).all()
    np.testing.assert_array_equal(demap(symbols[4:5], variance[4:5], modulation, exact, 20), ratios[4:5])


@pytest.mark.parametrize(("users", "levels", "limit"), [(3, 4, 1), (2, 3, 1), (2, 1, 1), (2, 4, 0), (2, 4, 65)])
def test_arguments_that_do_not_fit_are_refused(users, levels, limit):
    symbols, variance = np.zeros((1, 5, 2), np.complex64), np.ones((1, users), np.float32)
    with pytest.raises(ValueError, match=r"shape|levels|limit"):
        log_likelihood_ratios(symbols, variance, np.ones(levels, np.float32), True, limit)
