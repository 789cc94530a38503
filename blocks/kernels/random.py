"""Counter-based random numbers: the pilot schedule, and the generator's bits and noise.

Every value is a pure function of a key and a position, so any frame can be made on its own.
"""

import math
from typing import Any

import numpy as np

from .arrays import Array, round_up
from .compiler import INTEGER, REAL, UNSIGNED, inline, kernel, reads, writes
from .vector import broadcast, fma, lane_numbers, load, maximum, sqrt, store, to_float, view

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ROOT_HALF_BITS, _MANTISSA = 0x3F3504F3, 0x007FFFFF


@inline
def _mix(x: Any) -> Any:
    """One SplitMix64 step."""
    z = x + _GOLDEN
    z = (z ^ (z >> 30)) * _FIRST
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


@kernel(reads(np.uint64, 1), writes(np.uint64, 1))
def _mix_each(values: Array, out: Array) -> None:
    for first in range(0, len(values), 8):
        store(out, first, _mix(load(values, first, len(values) - first)), len(values) - first)


def mixed(values: Array) -> Array:
    """One SplitMix64 step on each uint64 value: it turns neighbouring counters into unrelated keys."""
    out = np.empty(values.shape, np.uint64)
    _mix_each(values.ravel(), out.reshape(-1))
    return out


@kernel(UNSIGNED, reads(np.uint64, 1), INTEGER, writes(np.uint64, 2), writes(np.uint64, 2))
def _schedule(seed: int, blocks: Array, pilots: int, index: Array, odd: Array) -> None:
    users = index.shape[1]
    for user in range(0, users, 8):
        key = _mix(_mix(broadcast(index, seed)) + lane_numbers() + user)
        for row in range(len(blocks)):
            draw = _mix(key + blocks[row])
            high = draw >> 32
            chosen = high % pilots if pilots & (pilots - 1) else high & (pilots - 1)
            store(index, row * users + user, chosen, users - user)
            store(odd, row * users + user, draw & 1, users - user)


def pilot_schedule(seed: int, blocks: Array, users: int, pilots: int) -> tuple[Array, Array]:
    """Each user's pilot (int64) and sign (float32), both [block, user], for the given block numbers."""
    index, odd = np.empty((2, len(blocks), users), np.uint64)
    _schedule(np.uint64(seed), blocks.astype(np.uint64), pilots, index, odd)
    return index.view(np.int64), 1 - 2 * odd.astype(np.float32)


@inline
def _words(key: Any, first: int) -> Any:
    """Outputs first to first + 7 of the SplitMix64 sequence that starts from `key`."""
    return _mix((lane_numbers() + first) * _GOLDEN + key)


@kernel(reads(np.uint64, 1), writes(np.uint64, 2))
def _bits(keys: Array, out: Array) -> None:
    rows, size = out.shape
    for row in range(rows):
        for first in range(0, size, 8):
            store(out, row * size + first, _words(keys[row], first), size - first)


def random_bytes(keys: Array, count: int) -> Array:
    """Uniform uint8 [key, count]."""
    out = np.empty((len(keys), round_up(count, 8) // 8), np.uint64)
    _bits(keys, out)
    return out.view(np.uint8)[:, :count]


@inline
def _next_words(state: Any, counter: int) -> tuple[Any, Any]:
    """A step of Doty-Humphrey's SFC64 in each lane. It needs no 64-bit multiplication, which AVX2 lacks."""
    a, b, c = state
    words = a + b + counter
    return (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + words), view(words, np.uint32)


@inline
def _log(x: Any) -> Any:
    """By 2 atanh((m - 1) / (m + 1)), with the mantissa m between sqrt(1/2) and sqrt(2)."""
    shifted = view(x, np.uint32) + (0x3F800000 - _ROOT_HALF_BITS)
    mantissa = view((shifted & _MANTISSA) + _ROOT_HALF_BITS, np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    series = fma(fma(fma(s * s, 2 / 7, 2 / 5), s * s, 2 / 3), s * s, 2)
    return fma(to_float((shifted >> 23) - 127), math.log(2), s * series)


@inline
def _sine_and_cosine(x: Any) -> tuple[Any, Any]:
    """Taylor series for |x| <= pi / 2."""
    x2 = x * x
    sine = fma(fma(fma(fma(fma(x2, -1 / 39916800, 1 / 362880), x2, -1 / 5040), x2, 1 / 120), x2, -1 / 6), x2, 1)
    cosine = fma(fma(fma(fma(fma(x2, -1 / 3628800, 1 / 40320), x2, -1 / 720), x2, 1 / 24), x2, -1 / 2), x2, 1)
    return sine * x, cosine


@kernel(reads(np.uint64, 1), REAL, writes(np.float32, 2))
def _gaussian(keys: Array, deviation: float, out: Array) -> None:
    rows, size = out.shape
    for row in range(rows):
        state = _words(keys[row], 0), _words(keys[row], 8), _words(keys[row], 16)
        for first in range(0, size, 32):
            state, for_radius = _next_words(state, first // 16)
            state, for_angle = _next_words(state, first // 16 + 1)
            uniform = (to_float(for_radius >> 1) + 0.5) * 2.0**-31
            radius = sqrt(maximum(-_log(uniform), 0)) * deviation
            # The angle covers half a turn; the radius's spare bit picks which half.
            radius = view(view(radius, np.uint32) ^ (for_radius << 31), np.float32)
            sine, cosine = _sine_and_cosine(to_float(for_angle) * (math.pi * 2.0**-32))
            store(out, row * size + first, radius * cosine, size - first)
            store(out, row * size + first + 16, radius * sine, size - first - 16)


def fill_gaussian(keys: Array, deviation: float, out: Array) -> None:
    """Fills complex64 `out` [key, ...] with circular Gaussian values of power deviation², by Box-Muller."""
    if len(out) != len(keys) or not out.flags.c_contiguous:
        raise ValueError("out must be contiguous, with a row for each key")
    _gaussian(keys, deviation, out.reshape(len(keys), -1).view(np.float32))


SCHEDULE_KERNELS = (_schedule,)
NOISE_KERNELS = (_mix_each, _bits, _gaussian)
