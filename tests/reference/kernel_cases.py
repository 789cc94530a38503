"""Seeded inputs for the kernels, and the comparison with their twins."""

import numpy as np
from hypothesis import settings

SINGLE, DOUBLE = 2e-6, 1e-13  # error allowed, as a share of the largest value
SCALES = (1e-6, 3e4)

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def assert_close(actual, expected, tolerance=SINGLE):
    assert actual.shape == expected.shape
    largest = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * largest, equal_nan=False)


def gaussian(rng, *shape, dtype=np.complex64):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(dtype)


def random_frames(rng, shape, dtype=np.complex64):
    return rng.integers(-(2**15), 2**15, (*shape, 2), np.int16) if dtype == np.int16 else gaussian(rng, *shape)


def random_clusters(rng, users, radios, places, ragged=False):
    """Ragged clusters have from one place filled to all."""
    clusters = np.full((users, places), -1, np.int32)
    for cluster in clusters:
        filled = rng.integers(1, places + 1) if ragged else places
        cluster[:filled] = np.sort(rng.choice(radios, filled, replace=False))
    return clusters


def as_received(array):
    """A copy such as a socket delivers: read-only, and at an odd address."""
    copy = np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    assert not copy.flags.writeable and not copy.flags.aligned
    return copy
