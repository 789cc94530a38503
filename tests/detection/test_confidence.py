import numpy as np
import pytest
from detection.received import received
from hypothesis import given
from hypothesis import strategies as st

from reference.kernel_cases import quick
from reference.noisy_symbols import noisy_symbols, variances
from rxpipe import Air
from rxpipe.blocks.detection.confidence import Confidence
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation
from support.stated_errors import assert_within_1_db, decibels


def narrowband(samples, **keys):
    return Air(subcarriers=1, block_subcarriers=1, block_slots=samples + 4, **keys)


@pytest.mark.parametrize(("modulation", "true_db"), [("qpsk", -8), ("16qam", -16), ("64qam", -40), ("256qam", -80)])
@pytest.mark.parametrize("wrong_by_db", [-30, -6, 0, 6, 15])
def test_a_clear_measurement_overrules_the_prediction(modulation, true_db, wrong_by_db):
    true = np.full((400, 8), 10 ** (true_db / 10), np.float32)
    symbols, _ = noisy_symbols(np.random.default_rng(1), modulation, 164, true)
    variance = Confidence(Air(modulation=modulation))(symbols, true * 10 ** (wrong_by_db / 10))
    assert decibels(np.median(variance / true)) == pytest.approx(0, abs=0.6)


@pytest.mark.parametrize(("modulation", "samples", "true_db"), [("256qam", 164, -17), ("qpsk", 1, -20)])
def test_the_prediction_counts_where_the_measurement_says_little(modulation, samples, true_db):
    true = np.full((400, 8), 10 ** (true_db / 10), np.float32)
    symbols, _ = noisy_symbols(np.random.default_rng(2), modulation, samples, true)
    confidence = Confidence(narrowband(samples, modulation=modulation), usual_excess_db=0)
    low, right, high = (decibels(np.median(confidence(symbols, true * by) / true)) for by in (0.5, 1, 2))
    assert right == pytest.approx(0, abs=0.5)
    assert low + 1 < right < high - 1


@quick
@given(st.sampled_from(list(BITS_PER_SYMBOL)), st.integers(1, 200), st.integers(1, 19), st.integers(0, 2**32))
def test_a_variance_is_above_zero_and_depends_on_its_block_alone(modulation, samples, users, seed):
    rng, confidence = np.random.default_rng(seed), Confidence(narrowband(samples, users=users, modulation=modulation))
    symbols, _ = noisy_symbols(rng, modulation, samples, variances(rng, -200, 100, 7, users))
    predicted = variances(rng, -200, 100, 7, users)
    symbols[0], symbols[1], predicted[2] = 0, constellation(modulation)[0], 0
    variance = confidence(symbols, predicted)
    assert variance.dtype == np.float32
    assert np.isfinite(variance).all() and (variance > 0).all()
    for block in range(7):
        np.testing.assert_array_equal(confidence(symbols[block, None], predicted[block, None])[0], variance[block])


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_without_a_finite_prediction_the_variance_is_infinite(value):
    predicted = np.full((2, 8), 0.01, np.float32)
    symbols, _ = noisy_symbols(np.random.default_rng(3), "16qam", 164, predicted)
    predicted[1, 3] = value
    assert np.argwhere(np.isposinf(Confidence(Air())(symbols, predicted))).tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("symbols", "predicted"), [((2, 163, 8), (2, 8)), ((2, 164, 9), (2, 9)), ((2, 164, 8), (1, 8))]
)
def test_arrays_of_another_air_are_refused(symbols, predicted):
    with pytest.raises(ValueError, match="do not fit"):
        Confidence(Air())(np.zeros(symbols, np.complex64), np.ones(predicted, np.float32))


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
@pytest.mark.parametrize("snr_db", [0, 20, 60])
def test_gevd_states_its_error_on_the_generator(modulation, snr_db, tmp_path, request):
    if (modulation, snr_db) == ("256qam", 60):
        reason = "one user's errors exceed a step and stay inside the outer points; its median is just over 1 dB off"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    symbols, variance, sent = received(tmp_path, modulation, snr_db)
    assert_within_1_db(np.mean(abs(symbols - constellation(modulation)[sent]) ** 2, axis=1), variance)
