"""Compares estimates with the symbols sent, block by block."""

import math

import numpy as np

from .arrays import Array, aligned, require_shape
from .compiler import REAL, kernel, reads, writes
from .vector import ROUNDER, broadcast, conjugate, fma, if_greater, load, maximum, store, swap_parts

_LEAST_ERROR = 1e-12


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
            power = along = across = error = wrong = broadcast(out, 0)
            for at in range(user, length * users, users):
                x, estimate = load(sent, at, count), load(estimates, start + at, count)
                power, along = fma(x, x, power), fma(estimate, x, along)
                across = fma(swap_parts(estimate), conjugate(x), across)
                level = -maximum(-maximum(fma(estimate, per_step, top / 2), 0), -top)
                miss = if_greater(abs((level + ROUNDER) - ROUNDER - fma(x, per_step, top / 2)), 0.5, 0.5, 0)
                wrong += maximum(miss, swap_parts(miss))
            # The error takes a second pass: as a difference of sums it would drown in their rounding.
            both = power + swap_parts(power)
            real, imaginary = (along + swap_parts(along)) / both, (across + swap_parts(across)) / both
            for at in range(user, length * users, users):
                x, estimate = load(sent, at, count), load(estimates, start + at, count)
                rest = estimate - fma(swap_parts(conjugate(x)), imaginary, x * real)
                error = fma(rest, rest, error)
            for i, total in enumerate((fma(real, real, imaginary * imaginary) * power, error, wrong)):
                store(out, (i * blocks + block) * users + user, total, count)


KERNELS = (_sums,)


def score_blocks(estimates: Array, labels: Array, points: Array) -> tuple[Array, Array]:
    """SINR and the count of wrong decisions, both [block, user], from two arrays [block, sample, user].

    `labels` name the `points` sent, of a square constellation. The SINR is that after the best complex gain
    for the block, and 0 where an estimate is not finite.
    """
    require_shape("estimates", estimates, *labels.shape)
    blocks, length, users = labels.shape
    top = math.isqrt(len(points)) - 1
    per_step = top / (2 * float(points.real.max()))
    sent, out = aligned((length * users,), np.complex64), np.empty((3, blocks, users), np.complex64)
    _sums(estimates, labels.reshape(blocks, -1), points, per_step, top, sent, out)
    signal, error, wrong = out.real.astype(np.float64) + out.imag
    finite = np.isfinite(signal + error)
    return np.where(finite, signal, 0) / np.fmax(error, _LEAST_ERROR * length), wrong
