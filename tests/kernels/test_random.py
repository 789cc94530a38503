import numpy as np
import pytest
from scipy import stats

from reference import randomness
from rxpipe.blocks.kernels.random import fill_gaussian, mixed, pilot_schedule, random_bytes

KEYS = np.array([0, 12345, 2**64 - 1], np.uint64)


def test_the_schedule_has_the_published_check_values():
    index, sign = pilot_schedule(1, np.array([0, 1_000_000]), 4, 4)
    assert index.tolist() == [[0, 3, 0, 2], [0, 0, 1, 2]]
    assert sign.tolist() == [[-1, -1, 1, -1], [-1, 1, 1, 1]]
    assert (index.dtype, sign.dtype) == (np.int64, np.float32)


@pytest.mark.parametrize(("seed", "users", "pilots"), [(0, 1, 2), (7, 8, 3), (2**64 - 1, 19, 16), (2**63, 9, 10)])
def test_the_schedule_matches_its_twin(seed, users, pilots):
    blocks = np.array([0, 1, 2, 77, 2**40, 2**62])
    expected = randomness.pilot_schedule(seed, blocks, users, pilots)
    np.testing.assert_array_equal(pilot_schedule(seed, blocks, users, pilots), expected)


@pytest.mark.parametrize("shape", [(1,), (8,), (3, 7)])
def test_mixing_matches_its_twin(shape):
    values = np.random.default_rng(1).integers(2**64, size=shape, dtype=np.uint64)
    assert mixed(values).shape == shape
    assert mixed(values).ravel().tolist() == [randomness.mix(value) for value in values.ravel().tolist()]


@pytest.mark.parametrize("count", [1, 8, 63, 64, 65, 1001])
def test_bytes_match_their_twin(count):
    np.testing.assert_array_equal(random_bytes(KEYS, count), [randomness.random_bytes(key, count) for key in KEYS])


@pytest.mark.parametrize("count", [1, 7, 8, 9, 16, 17, 5003])
def test_noise_matches_its_twin_and_stays_inside_its_array(count):
    guarded = np.full((len(KEYS) + 1, count), 99, np.complex64)
    fill_gaussian(KEYS, 3.0, guarded[:-1])
    np.testing.assert_allclose(guarded[:-1], [randomness.gaussian(key, 3.0, count) for key in KEYS], atol=2e-5)
    assert (guarded[-1] == 99).all()


@pytest.fixture(scope="module")
def noise():
    out = np.empty((16, 2**16), np.complex64)
    fill_gaussian(mixed(np.arange(16, dtype=np.uint64)), 1.0, out)
    return out.astype(complex)


def test_noise_is_circular_gaussian(noise):
    values = noise.ravel()
    assert stats.kstest(np.sqrt(2) * values.view(float), "norm").pvalue > 0.001
    assert stats.kstest(abs(values) ** 2, "expon").pvalue > 0.001
    assert stats.kstest(np.angle(values), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001


def test_noise_has_its_tail(noise):
    expected = noise.size * np.exp(-9)
    assert abs(np.sum(abs(noise) ** 2 > 9) - expected) < 4 * np.sqrt(expected)


def test_noise_is_uncorrelated_along_and_between_rows(noise):
    parts = np.sqrt(2) * noise.view(float)
    for values in (parts, (parts**2 - 1) / np.sqrt(2)):
        by_lag = np.fft.irfft(abs(np.fft.rfft(values.ravel())) ** 2) / values.size
        assert abs(by_lag[1:]).max() < 6 / np.sqrt(values.size)
    assert abs(np.corrcoef(parts) - np.eye(len(parts))).max() < 4.5 / np.sqrt(parts.shape[1])


def test_noise_needs_a_row_for_each_key():
    with pytest.raises(ValueError, match="a row for each key"):
        fill_gaussian(KEYS, 1.0, np.empty((2, 8), np.complex64))
