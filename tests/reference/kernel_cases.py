"""Seeded inputs for the kernels, and the comparison with their twins."""

import ctypes
import mmap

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
    """The worst copy that a socket or mapped file delivers: read-only, at an odd address, and unreadable beyond."""
    readable = (array.nbytes // mmap.PAGESIZE + 1) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, readable + mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + readable), mmap.PAGESIZE, 0) == 0
    copy = memory[readable - array.nbytes - 1 : readable - 1].view(array.dtype).reshape(array.shape)
    copy[...] = array
    copy.flags.writeable = False
    assert not copy.flags.aligned
    return copy
