"""Compares estimates with the symbols sent, block by block."""

import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, aligned, require_shape
from .compiler import REAL, inline, kernel, reads, writes
from .vector import ROUNDER, broadcast, conjugate, fma, if_greater, load, maximum, store, swap_parts, to_float, view

_LEAST_ERROR = 1e-12


@inline
def _wrong_bits(level: Any, sent_level: Any) -> Any:
    """Of levels that are offset by ROUNDER. Along each axis, the labels are a Gray code of up to 4 bits."""
    changed = view(level, np.uint32) ^ view(sent_level, np.uint32)
    changed = changed ^ (changed >> 1)
    pairs = changed - ((changed >> 1) & 5)
    return to_float((pairs & 3) + (pairs >> 2))


@kernel(
    reads(np.complex64, 3), reads(np.uint8, 2), reads(np.complex64, 1), REAL, REAL, writes(np.complex64, 1),
    writes(np.complex64, 3),
)  # fmt: skip
def _sums(estimates: Array, labels: Array, points: Array, per_step: float, top: float, sent: Array, out: Array) -> None:
    blocks, length, users = estimates.shape
    last = np.uint64(len(points) - 1)
    for block in range(blocks):
        for i in range(length * users):
            sent[i] = points[labels[block, i] & last]
        for user in range(0, users, 8):
            count, start = users - user, block * length * users
            power = along = across = error = wrong = bits = broadcast(out, 0)
            for at in range(user, length * users, users):
                x, estimate = load(sent, at, count), load(estimates, start + at, count)
                power, along = fma(x, x, power), fma(estimate, x, along)
                across = fma(swap_parts(estimate), conjugate(x), across)
                level = -maximum(-maximum(fma(estimate, per_step, top / 2), 0), -top)
                missed = _wrong_bits(level + ROUNDER, fma(x, per_step, top / 2) + ROUNDER)
                bits += missed
                wrong += if_greater(missed + swap_parts(missed), 0, 0.5, 0)
            # The error takes a second pass: as a difference of sums it would drown in their rounding.
            both = power + swap_parts(power)
            real, imaginary = (along + swap_parts(along)) / both, (across + swap_parts(across)) / both
            for at in range(user, length * users, users):
                x, estimate = load(sent, at, count), load(estimates, start + at, count)
                rest = estimate - fma(swap_parts(conjugate(x)), imaginary, x * real)
                error = fma(rest, rest, error)
            for i, total in enumerate((power, along, across, error, wrong, bits)):
                store(out, (i * blocks + block) * users + user, total, count)


KERNELS = (_sums,)


class Scores(NamedTuple):
    """Each is [block, user]. The estimates are fitted with one complex gain times the symbols sent."""

    sinr: Array  # 0 where an estimate is not finite
    wrong_symbols: Array
    wrong_bits: Array
    power: Array  # the summed power of the symbols sent
    correlation: Array  # the sum of estimate × conj(sent), or 0 as above
    energy: Array  # the summed power of the estimates, or 0 as above


def score_blocks(estimates: Array, labels: Array, points: Array) -> Scores:
    """Of two arrays [block, sample, user]. `labels` name the `points` sent, of a square constellation."""
    require_shape("estimates", estimates, *labels.shape)
    blocks, length, users = labels.shape
    top = math.isqrt(len(points)) - 1
    per_step = top / (2 * float(points.real.max()))
    sent, out = aligned((length * users,), np.complex64), np.empty((6, blocks, users), np.complex64)
    _sums(estimates, labels.reshape(blocks, -1), points, per_step, top, sent, out)
    sums = out.real.astype(np.float64) + out.imag
    sums[1:4] = np.where(np.isfinite(sums[1:4]).all(axis=0), sums[1:4], 0)
    power, along, across, error, wrong, bits = sums
    signal = (along**2 + across**2) / power
    return Scores(
        signal / np.fmax(error, _LEAST_ERROR * length), wrong, bits, power, along + 1j * across, signal + error
    )
