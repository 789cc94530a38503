"""The constellations of 3GPP TS 38.211, section 5.1."""

import functools

import numpy as np

from .kernels.arrays import Array

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@functools.cache
def constellation(modulation: str) -> Array:
    """Complex64 points of unit mean power, indexed by the symbol's bits with the first as the highest."""
    bits = BITS_PER_SYMBOL[modulation]
    signs = 1 - 2 * (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1)
    # Bits alternate between I and Q. The first pair picks the quadrant, and each later pair halves what is left.
    levels = signs[:, -2:]
    for depth in range(1, bits // 2):
        pair = bits - 2 * depth - 2
        levels = signs[:, pair : pair + 2] * (2**depth - levels)
    points = levels[:, 0] + 1j * levels[:, 1]
    points = (points / np.sqrt(np.mean(abs(points) ** 2))).astype(np.complex64)
    points.flags.writeable = False
    return points
