"""MMSE channel estimates that use the known pilot collisions, with one radio in each lane.

User k's channel has the prior mean c_k p_k, for a previous estimate p_k, and the covariance ρ_k R_k with
ρ_k = 1 - |c_k|². With r its despread pilot less the prior means of all who sent it, and S = N + τ Σ ρ_j R_j over
those users, h_k = c_k p_k + √τ ρ_k R_k S⁻¹ r. What is left to disturb is Z = N + Σ (ρ R - τ ρ² R S⁻¹ R).
"""

import math

import numpy as np

from .arrays import Array, aligned, require_range, require_shape, round_up
from .compiler import inline, kernel, reads, writes
from .lanes import Complex, four_dots, four_rows, get, invert_factor, put, put_four
from .matrices import LANES, Stack
from .vector import fma

LEAST_DOUBT = 0.01  # ρ is never less


@inline
def _times(a: Array, adjoint: bool, size: int, b: Array, b_start: int, step: int, out: Array, out_start: int) -> None:
    """A or its adjoint, times a vector. Both vectors' entries are `step` apart."""
    row_step, inner_step, sign = (1, size, -1) if adjoint else (size, 1, 1)
    for i in range(0, size, 4):
        sums = four_dots(a, four_rows(i * row_step, row_step, size - i), inner_step, b, b_start, step, sign, size)
        put_four(out, four_rows(out_start + i * step, step, size - i), sums, sign)


@inline
def _add(out: Array, factor: float, a: Array, start: int, count: int) -> None:
    for i in range(count):
        total, term = get(out, i), get(a, start + i)
        put(out, i, Complex(fma(term.re, factor, total.re), fma(term.im, factor, total.im)))


@inline
def _set(out: Array, a: Array, start: int, count: int) -> None:
    for i in range(count):
        put(out, i, get(a, start + i))


@inline
def _doubt(carry: complex) -> float:
    return max(1 - carry.real**2 - carry.imag**2, LEAST_DOUBT)


@kernel(
    reads(np.complex64, 3), reads(np.int64, 2), reads(np.float32, 2), reads(np.complex64, 2), reads(np.float64, 6),
    reads(np.float64, 5), writes(np.float64, 2), writes(np.complex64, 3), writes(np.complex64, 3),
)  # fmt: skip
def _estimate(
    vectors: Array, index: Array, sign: Array, carry: Array, users: Array, noise: Array, scratch: Array,
    channels: Array, filtered: Array,
) -> None:  # fmt: skip
    blocks, pilots, antennas = vectors.shape
    count, groups, size = users.shape[:3]
    square, root = size * size, math.sqrt(pilots)
    factor, left, white, twice, rest, seen, found = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6],
    )  # fmt: skip
    for block in range(blocks):
        h = channels[block]
        for group in range(groups):
            first = group * LANES * size
            used = min(LANES, (antennas - first) // size)
            _set(left, noise, group * square, square)
            for pilot in range(pilots):
                _set(factor, noise, group * square, square)
                for a in range(size):
                    for lane in range(LANES):
                        y = vectors[block, pilot, first + min(lane, used - 1) * size + a]
                        rest[2 * a * LANES + lane], rest[(2 * a + 1) * LANES + lane] = y.real, y.imag
                for k in range(count):
                    if index[block, k] == pilot:
                        _add(factor, pilots * _doubt(carry[block, k]), users, (k * groups + group) * square, square)
                        for lane in range(used):
                            for a in range(size):
                                m = first + lane * size + a
                                h[m, k] = mean = h[m, k] * carry[block, k] if carry[block, k] else np.complex64(0)
                                rest[2 * a * LANES + lane] -= root * sign[block, k] * mean.real
                                rest[(2 * a + 1) * LANES + lane] -= root * sign[block, k] * mean.imag
                invert_factor(factor, 0, size, 1e-15, 0)
                _times(factor, False, size, rest, 0, 1, seen, 0)
                for k in range(count):
                    if index[block, k] == pilot:
                        doubt, own = _doubt(carry[block, k]), (k * groups + group) * square
                        for column in range(size):
                            _times(factor, False, size, users, own + column, size, white, column)
                        for column in range(size):
                            _times(white, True, size, white, column, size, twice, column)
                        _add(left, doubt, users, own, square)
                        _add(left, -pilots * doubt * doubt, twice, 0, square)
                        _times(white, True, size, seen, 0, 1, found, k * size)
                        gain = root * doubt * sign[block, k]
                        for a in range(size):
                            at = 2 * (k * size + a) * LANES
                            for lane in range(used):
                                m = first + lane * size + a
                                h[m, k] += complex(gain * found[at + lane], gain * found[at + LANES + lane])
                                found[at + lane], found[at + LANES + lane] = h[m, k].real, h[m, k].imag
            invert_factor(left, 0, size, 1e-15, 0)
            for k in range(count):
                _times(left, False, size, found, k * size, 1, seen, 0)
                _times(left, True, size, seen, 0, 1, rest, 0)
                for a in range(size):
                    for lane in range(used):
                        entry = complex(rest[2 * a * LANES + lane], rest[(2 * a + 1) * LANES + lane])
                        filtered[block, first + lane * size + a, k] = entry


KERNELS = (_estimate,)


class RadioPriors:
    """Covariances [user, radio, antenna, antenna] and the noise's [radio, antenna, antenna], laid out in lanes."""

    def __init__(self, users: Array, noise: Array) -> None:
        count, self.radios, self.antennas, _ = users.shape
        require_shape("the noise", noise, *users.shape[1:])
        padded = users[:, np.minimum(np.arange(round_up(self.radios, LANES)), self.radios - 1)]
        self.noise = Stack.of(noise).data
        self.users = Stack.of(padded.reshape(-1, *noise.shape[1:])).data.reshape(count, *self.noise.shape)


def estimate_channels(
    priors: RadioPriors, vectors: Array, index: Array, sign: Array, carry: Array, channels: Array
) -> Array:
    """Replaces the previous estimates in `channels` with h, and returns Z⁻¹ h.

    Both are [block, channel, user], with users padded by zeros to a multiple of 8. `carry` is c, [block, user].
    """
    (blocks, pilots, antennas), users = vectors.shape, len(priors.users)
    require_shape("vectors", vectors, blocks, pilots, priors.radios * priors.antennas)
    require_shape("channels", channels, blocks, antennas, round_up(users, 8))
    for name, per_user in ("index", index), ("sign", sign), ("carry", carry):
        require_shape(name, per_user, blocks, users)
    require_range("index", index, 0, pilots)
    scratch = aligned((7, 2 * LANES * priors.antennas * max(priors.antennas, users)), np.float64)
    filtered = np.zeros_like(channels)
    _estimate(vectors, index, sign, carry, priors.users, priors.noise, scratch, channels, filtered)
    return filtered
