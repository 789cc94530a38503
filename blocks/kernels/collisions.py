"""MMSE channel estimates that use the known pilot collisions, with one radio in each lane.

User k's channel is c_k p_k + √ρ_k (α_k d_k + g_k): part of a previous estimate p_k, with ρ_k = 1 - |c_k|²; a direct
ray d_k, whose factor α_k of unit power is the same at all radios; and scattering g_k, of covariance R_k at each radio.
For the users of one pilot, let r be the despread pilot less their c p, and S = N + τ Σ ρ R. Their α come first, from
one small solve with S as the noise. With the rays taken from r too, the estimate of √ρ g is √τ ρ R S⁻¹ r.
What is left to disturb is Z = N + Σ (ρ R - τ ρ² R S⁻¹ R), which leaves out the small errors of α.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from .arrays import Array, aligned, require_range, require_shape, round_up
from .compiler import inline, kernel, reads, writes
from .lanes import Complex, conj, every_lane, four_dots, four_rows, get, invert_factor, mac, put, put_four, zero
from .matrices import LANES, Stack
from .vector import fma

LEAST_DOUBT = 0.01  # ρ is never less


class _Work(NamedTuple):
    """Lane arrays. The first five have a part for each group of radios."""

    factors: Array  # F, where Fᴴ F = S⁻¹
    left: Array  # Z
    seen: Array  # F r
    rays: Array  # F d for each user of the pilot
    found: Array  # h for each user
    white: Array
    twice: Array
    spare: Array


@inline
def _times(a: Array, adjoint: bool, size: int, b: Array, b_start: int, step: int, out: Array, out_start: int) -> None:
    """A or its adjoint, times a vector. Both vectors' entries are `step` apart."""
    row_step, inner_step, sign = (1, size, -1) if adjoint else (size, 1, 1)
    for i in range(0, size, 4):
        sums = four_dots(a, four_rows(i * row_step, row_step, size - i), inner_step, b, b_start, step, sign, size)
        put_four(out, four_rows(out_start + i * step, step, size - i), sums, sign)


@inline
def _add(out: Array, out_start: int, factor: float, a: Array, start: int, count: int) -> None:
    for i in range(count):
        total, term = get(out, out_start + i), get(a, start + i)
        put(out, out_start + i, Complex(fma(term.re, factor, total.re), fma(term.im, factor, total.im)))


@inline
def _add_turned(out: Array, out_start: int, factor: complex, a: Array, start: int, count: int) -> None:
    turn = Complex(every_lane(out, factor.real), every_lane(out, factor.imag))
    for i in range(count):
        put(out, out_start + i, mac(get(out, out_start + i), turn, get(a, start + i)))


@inline
def _set(out: Array, a: Array, count: int) -> None:
    for i in range(count):
        put(out, i, get(a, i))


@numba.njit(inline="always")  # a helper that is compiled by itself cannot return a view
def _from(lanes: Array, entry: int) -> Array:
    return lanes[2 * LANES * entry :]


@inline
def _doubt(carry: complex) -> float:
    return max(1 - carry.real**2 - carry.imag**2, LEAST_DOUBT)


@inline
def _inner(a: Array, a_start: int, b: Array, b_start: int, count: int, spare: Array) -> complex:
    """aᴴ b, over the lanes too."""
    total = zero(a)
    for i in range(count):
        total = mac(total, conj(get(a, a_start + i)), get(b, b_start + i))
    put(spare, 0, total)
    result = 0j
    for lane in range(LANES):
        result += complex(spare[lane], spare[LANES + lane])
    return result


@inline
def _solve(system: Array, count: int) -> None:
    """Of a positive definite matrix, with the right-hand side and then the solution in column `count`."""
    for p in range(count):
        pivot = 1 / system[p, p].real
        for j in range(p + 1, count + 1):
            system[p, j] *= pivot
            for i in range(count):
                if i != p:
                    system[i, j] -= system[i, p] * system[p, j]


@kernel(
    reads(np.complex64, 3), reads(np.int64, 2), reads(np.float32, 2), reads(np.complex64, 2), reads(np.float64, 6),
    reads(np.float64, 2), reads(np.float64, 5), reads(np.int64, 1), writes(np.float64, 2), writes(np.complex128, 2),
    writes(np.int64, 1), writes(np.complex64, 3), writes(np.complex64, 3),
)  # fmt: skip
def _estimate(
    vectors: Array, index: Array, sign: Array, carry: Array, scattered: Array,
    direct: Array, noise: Array, places: Array, s: Array, system: Array,
    members: Array, channels: Array, filtered: Array,
) -> None:  # fmt: skip
    blocks, pilots, antennas = vectors.shape
    users, groups, size = scattered.shape[:3]
    square, length, root = size * size, groups * size, math.sqrt(pilots)
    w = _Work(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7])
    for block in range(blocks):
        _set(w.left, noise, groups * square)
        for pilot in range(pilots):
            _set(w.factors, noise, groups * square)
            for i in range(length):
                put(w.spare, i, zero(s))
            for m in range(antennas):
                w.spare[places[m]], w.spare[places[m] + LANES] = (
                    vectors[block, pilot, m].real,
                    vectors[block, pilot, m].imag,
                )
            count = 0
            for k in range(users):
                if index[block, k] == pilot:
                    members[count], count, h = k, count + 1, _from(w.found, k * length)
                    _add(w.factors, 0, pilots * _doubt(carry[block, k]), scattered[k], 0, groups * square)
                    for i in range(length):
                        put(h, i, zero(s))
                    if carry[block, k]:
                        for m in range(antennas):
                            mean = channels[block, m, k] * carry[block, k]
                            h[places[m]], h[places[m] + LANES] = mean.real, mean.imag
                        _add(w.spare, 0, -root * sign[block, k], h, 0, length)
            if count == 0:
                continue
            for g in range(groups):
                factor = _from(w.factors, g * square)
                invert_factor(factor, 0, size, 1e-15, 0)
                _times(factor, False, size, w.spare, g * size, 1, w.seen, g * size)
                for i in range(count):
                    _times(factor, False, size, direct[members[i]], g * size, 1, w.rays, i * length + g * size)
            # The unknowns are √τ √ρ α, with the pilot's sign.
            for i in range(count):
                for j in range(i + 1):
                    system[i, j] = _inner(w.rays, i * length, w.rays, j * length, length, w.spare)
                    system[j, i] = system[i, j].conjugate()
                system[i, i] = system[i, i].real * (1 + 1e-12) + 1 / (pilots * _doubt(carry[block, members[i]]))
                system[i, count] = _inner(w.rays, i * length, w.seen, 0, length, w.spare)
            _solve(system, count)
            for i in range(count):
                k = members[i]
                _add_turned(w.seen, 0, -system[i, count], w.rays, i * length, length)
                _add_turned(w.found, k * length, system[i, count] * (sign[block, k] / root), direct[k], 0, length)
            for k in members[:count]:
                doubt = _doubt(carry[block, k])
                _add(w.left, 0, doubt, scattered[k], 0, groups * square)
                for g in range(groups):
                    for column in range(size):
                        _times(
                            _from(w.factors, g * square), False, size, scattered[k, g], column, size, w.white, column
                        )
                    for column in range(size):
                        _times(w.white, True, size, w.white, column, size, w.twice, column)
                    _add(w.left, g * square, -pilots * doubt * doubt, w.twice, 0, square)
                    _times(w.white, True, size, w.seen, g * size, 1, w.spare, 0)
                    _add(w.found, k * length + g * size, root * doubt * sign[block, k], w.spare, 0, size)
        for g in range(groups):
            invert_factor(w.left, g * square, size, 1e-15, 0)
        for k in range(users):
            h = _from(w.found, k * length)
            for g in range(groups):
                _times(_from(w.left, g * square), False, size, h, g * size, 1, w.seen, 0)
                _times(_from(w.left, g * square), True, size, w.seen, 0, 1, w.spare, g * size)
            for m in range(antennas):
                channels[block, m, k] = complex(h[places[m]], h[places[m] + LANES])
                filtered[block, m, k] = complex(w.spare[places[m]], w.spare[places[m] + LANES])


KERNELS = (_estimate,)


class RadioPriors:
    """R [user, radio, antenna, antenna], d [user, channel] and N [radio, antenna, antenna], laid out in lanes."""

    def __init__(self, scattered: Array, direct: Array, noise: Array) -> None:
        users, radios, self.antennas, _ = scattered.shape
        require_shape("the noise", noise, *scattered.shape[1:])
        require_shape("the direct rays", direct, users, radios * self.antennas)
        padded = scattered[:, np.minimum(np.arange(round_up(radios, LANES)), radios - 1)]
        self.noise = Stack.of(noise).data
        self.scattered = Stack.of(padded.reshape(-1, *noise.shape[1:])).data.reshape(users, *self.noise.shape)
        # Where each channel's real part lies in a lane array. Spare lanes hear nothing.
        radio, antenna = np.divmod(np.arange(direct.shape[1]), self.antennas)
        self.places = (radio // LANES * self.antennas + antenna) * 2 * LANES + radio % LANES
        self.direct = np.zeros((users, 2 * padded.shape[1] * self.antennas))
        self.direct[:, self.places], self.direct[:, self.places + LANES] = direct.real, direct.imag


def estimate_channels(
    priors: RadioPriors, vectors: Array, index: Array, sign: Array, carry: Array, channels: Array
) -> Array:
    """Replaces the previous estimates in `channels` with h, and returns Z⁻¹ h.

    Both are [block, channel, user], with users padded by zeros to a multiple of 8. `carry` is c, [block, user].
    """
    (blocks, pilots, antennas), (users, length) = vectors.shape, priors.direct.shape
    require_shape("vectors", vectors, blocks, pilots, len(priors.places))
    require_shape("channels", channels, blocks, antennas, round_up(users, 8))
    for name, per_user in ("index", index), ("sign", sign), ("carry", carry):
        require_shape(name, per_user, blocks, users)
    require_range("index", index, 0, pilots)
    scratch = aligned((len(_Work._fields), length * max(priors.antennas, users) + 8), np.float64)
    system, members = np.empty((users, users + 1), np.complex128), np.empty(users, np.int64)
    filtered = np.zeros(channels.shape, np.complex64)
    _estimate(
        vectors, index, sign, carry, priors.scattered, priors.direct, priors.noise, priors.places, scratch, system,
        members, channels, filtered,
    )  # fmt: skip
    return filtered
