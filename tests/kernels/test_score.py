import numpy as np
import pytest

from reference import scoring
from rxpipe.blocks.kernels.score import score_blocks
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation


def received(modulation, shape, deviation, gain=1):
    rng, points = np.random.default_rng(1), constellation(modulation)
    labels = rng.integers(len(points), size=shape, dtype=np.uint8)
    noise = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    estimates = (gain * (points[labels] + deviation * noise)).astype(np.complex64)
    parts = estimates.view(np.float32)
    parts[abs(parts) < 1e-6] = 1e-6  # nearer to a boundary, rounding decides
    return estimates, labels, points


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
@pytest.mark.parametrize("shape", [(3, 164, 8), (1, 5, 1), (2, 17, 11)])
@pytest.mark.parametrize(("deviation", "gain"), [(0.001, 1), (0.3, 0.9 + 0.1j), (5, 1), (0.1, 1e-3j)])
def test_scores_match_their_twin(modulation, shape, deviation, gain):
    case = received(modulation, shape, deviation, gain)
    scores, (sinr, wrong) = score_blocks(*case), scoring.score_blocks(*case)
    np.testing.assert_allclose(scores.sinr, sinr, rtol=1e-4, atol=1e-7)
    np.testing.assert_array_equal(scores.wrong_symbols, wrong)
    np.testing.assert_array_equal(scores.wrong_bits, scoring.wrong_bits(*case))
    estimates, sent = case[0], case[2][case[1]]
    for found, products in zip(scores[3:], (abs(sent) ** 2, estimates * sent.conj(), abs(estimates) ** 2), strict=True):
        np.testing.assert_allclose(found, products.sum(axis=1), rtol=1e-4)


def test_perfect_estimates_have_a_large_finite_sinr():
    sinr, wrong, *_ = score_blocks(*received("qpsk", (2, 50, 3), 0))
    np.testing.assert_allclose(sinr, 1e12, rtol=1e-5)
    assert not wrong.any()


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_empty_estimates_have_no_sinr_and_are_a_guess(value):
    estimates, labels, points = received("qpsk", (1, 4000, 2), 0.01)
    estimates[..., 0] = value
    sinr, wrong, *_ = score_blocks(estimates, labels, points)
    assert sinr[0, 0] == 0
    assert wrong[0, 0] / 4000 == pytest.approx(0.75, abs=0.03)
    assert sinr[0, 1] > 1000
    assert wrong[0, 1] == 0
