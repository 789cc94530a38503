import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import confidence as twin
from reference.kernel_cases import as_received, quick
from reference.noisy_symbols import noisy_symbols, variances
from rxpipe.blocks.detection.axis import axis_of
from rxpipe.blocks.kernels.arrays import round_up
from rxpipe.blocks.kernels.confidence import DISTANCES, RATIOS, error_variance
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation

# Random entries show any wrong row or column.
TABLE = np.random.default_rng(0).uniform(1, 2, (len(DISTANCES), len(RATIOS))).astype(np.float32)


def measure(symbols, predicted, triples, modulation):
    side, step = axis_of(modulation)
    sums, out = np.empty(round_up(symbols.shape[2], 8), np.complex64), np.empty_like(predicted)
    error_variance(as_received(symbols), as_received(predicted), triples, step, side, TABLE, sums, out)
    return out


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
@pytest.mark.parametrize(("length", "triples"), [(1, 0), (3, 1), (17, 2), (164, 54)])
@pytest.mark.parametrize("users", [1, 7, 8, 9, 19])
def test_variances_match_their_twin(modulation, length, triples, users):
    rng = np.random.default_rng(1)
    true = variances(rng, -45, 45, 3, users)
    symbols, _ = noisy_symbols(rng, modulation, length, true)
    predicted = true * variances(rng, -25, 45, 3, users)
    expected = twin.error_variance(symbols, predicted, triples, constellation(modulation), TABLE)
    np.testing.assert_allclose(measure(symbols, predicted, triples, modulation), expected, rtol=1e-3)


@quick
@given(st.integers(1, 20), st.integers(1, 19), st.sampled_from([np.nan, np.inf, complex(0, -np.inf)]), st.data())
def test_any_estimate_that_is_not_finite_spoils_its_own_variance_alone(length, users, value, data):
    triples, user = data.draw(st.integers(0, length // 3)), data.draw(st.integers(0, users - 1))
    predicted = np.full((3, users), 0.01, np.float32)
    clean, _ = noisy_symbols(np.random.default_rng(2), "16qam", length, predicted)
    expected = measure(clean, predicted, triples, "16qam")
    expected[1, user] = np.inf
    for sample in range(length):
        symbols = clean.copy()
        symbols[1, sample, user] = value
        np.testing.assert_array_equal(measure(symbols, predicted, triples, "16qam"), expected)
