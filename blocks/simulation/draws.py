"""Random values as pure functions of the seed, a purpose and counters, such as the frame number."""

import enum
import math

import numpy as np

from ..kernels.arrays import Array, aligned
from ..kernels.random import fill_gaussian, mixed, random_bytes


class Purpose(enum.IntEnum):
    """New ones go last: the values decide what a seed gives."""

    PLACE = enum.auto()
    SHADOWING = enum.auto()
    RAY_PHASE = enum.auto()
    VISIT_START = enum.auto()
    BURST_START = enum.auto()
    BURST = enum.auto()
    BLOCK_PHASE = enum.auto()
    SCATTERING = enum.auto()
    SYMBOLS = enum.auto()
    NOISE = enum.auto()
    RADIO_PLACE = enum.auto()
    SURFACE_PLACE = enum.auto()
    SURFACE_ELEMENTS = enum.auto()
    SURFACE_RADIO_PHASE = enum.auto()
    SURFACE_USER_PHASE = enum.auto()
    SHARED_SCATTERING = enum.auto()
    OFFSET = enum.auto()
    DC_PHASE = enum.auto()
    LEAD_NOISE = enum.auto()
    MESSAGE_FAULT = enum.auto()
    SAMPLE_FAULT = enum.auto()
    OUTAGE_START = enum.auto()
    OUTAGE = enum.auto()
    STALL = enum.auto()
    SIGHT = enum.auto()
    PILOT = enum.auto()


class Draws:
    def __init__(self, seed: int) -> None:
        self._roots = mixed(mixed(np.array([seed], np.uint64)) + np.arange(len(Purpose) + 1, dtype=np.uint64))

    def keys(self, purpose: Purpose, *counters: Array | int) -> Array:
        """A key for each combination of the counters, which broadcast."""
        keys = self._roots[purpose : purpose + 1]
        for counter in counters:
            keys = mixed(keys + np.asarray(counter).astype(np.uint64))
        return keys


def uniform(keys: Array, count: int) -> Array:
    """Float64 [key, count] from 0 to just under 1."""
    return (random_bytes(keys, 8 * count).view(np.uint64) >> np.uint64(11)) * 2.0**-53


def integers(keys: Array, limit: int, *shape: int) -> Array:
    """Uint8 [key, *shape] below `limit`, a power of two."""
    return (random_bytes(keys, math.prod(shape)) & np.uint8(limit - 1)).reshape(len(keys), *shape)


def gaussian(keys: Array, deviation: float, *shape: int) -> Array:
    """Circular complex64 [key, *shape] of power deviation²."""
    out = aligned((len(keys), *shape), np.complex64)
    fill_gaussian(keys, deviation, out)
    return out
