"""The scratch space of the receiver for bins, with one block in each lane, and the sums that its steps share.

Samples are divided by their radio's noise amplitude on the way in, so the noise power is 1 throughout.
A Hermitian matrix is packed: its lower triangle, row by row.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, aligned, round_up
from .compiler import inline
from .lanes import Complex, conj, every_lane, four_dots, four_rows, get, mac, power, put, put_four, zero
from .matrices import LANES
from .vector import fma, load_register, store

CHUNK = 8  # bins whose products stay in the cache while every radio weighs them
PIVOT_FLOOR = 1e-15


class Sizes(NamedTuple):
    bins: int
    symbols: int
    radios: int
    antennas: int  # on a radio
    users: int
    pitch: int  # the users, padded to fours
    pairs: int  # the entries of a packed matrix, padded to fours


class Work(NamedTuple):
    """Flat lane arrays. Those from `spreads` on are real."""

    samples: Array  # [bin, channel]
    means: Array  # [bin, pitch], of what was sent, pilots included
    adjoints: Array  # [channel, pitch], the channels' conjugates
    grams: Array  # [radio, pair]: first C W Cᴴ, then Hᴴ H
    factors: Array  # [radio, user, user], F, where Fᴴ F is the covariance of the channels' errors
    estimates: Array  # [symbol, user]
    products: Array  # [chunk, pair]
    weighted: Array  # samples, or residuals, times their weights
    left_out: Array  # [member, channel], the channels that the other bins show
    system: Array  # [member, member]
    outputs: Array  # [member]
    first: Array  # this and the next hold a vector for a moment
    second: Array
    spreads: Array  # [bin, user], the variance of what was sent
    weights: Array  # [radio, bin]
    errors: Array  # [radio, user], the variance of the channels' errors
    levels: Array  # [radio]
    variance: Array  # [user], summed over its symbols
    amplitudes: Array  # of the pilot and of the symbols
    residual: Array  # [radio]
    freedom: Array  # [radio]


def sizes_of(bins: int, symbols: int, radios: int, antennas: int, users: int) -> Sizes:
    return Sizes(bins, symbols, radios, antennas, users, round_up(users, 4), round_up(users * (users + 1) // 2, 4))


def work_for(n: Sizes) -> Work:
    channels, square = n.radios * n.antennas, n.users**2
    complex_entries = (
        n.bins * channels, n.bins * n.pitch, channels * n.pitch, n.radios * n.pairs, n.radios * square,
        n.symbols * n.users, CHUNK * n.pairs, CHUNK * channels, n.users * channels, square, n.pitch, n.pitch, n.pitch,
    )  # fmt: skip
    real_entries = n.bins * n.users, n.radios * n.bins, n.radios * n.users, n.radios, n.users, 2, n.radios, n.radios
    lengths = [2 * entries for entries in complex_entries] + list(real_entries)
    work = Work(*(aligned((length * LANES,), np.float64) for length in lengths))
    for array in work:
        array[:] = 0
    return work


@inline
def get_real(array: Array, entry: int) -> Any:
    return load_register(array, entry * LANES)


@inline
def put_real(array: Array, entry: int, value: Any) -> None:
    store(array, entry * LANES, value)


@inline
def pair(row: int, column: int) -> int:
    return (row * (row + 1) >> 1) + column


@inline
def plus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re + b.re, a.im + b.im)


@inline
def minus(a: Complex, b: Complex) -> Complex:
    return Complex(a.re - b.re, a.im - b.im)


@inline
def add_four(array: Array, entry: int, values: Any) -> None:
    put(array, entry, plus(get(array, entry), values[0]))
    put(array, entry + 1, plus(get(array, entry + 1), values[1]))
    put(array, entry + 2, plus(get(array, entry + 2), values[2]))
    put(array, entry + 3, plus(get(array, entry + 3), values[3]))


@inline
def _add_scaled(total: Complex, z: Complex, factor: Any) -> Complex:
    return Complex(fma(z.re, factor, total.re), fma(z.im, factor, total.im))


@inline
def four_weighted(a: Array, start: int, step: int, weights: Array, first_weight: int, count: int) -> Any:
    """For four entries from `start` on, the sum over k < count of a[entry + k step] times a real weight."""
    first = second = third = fourth = zero(a)
    for k in range(count):
        weight, at = get_real(weights, first_weight + k), start + k * step
        first, second = _add_scaled(first, get(a, at), weight), _add_scaled(second, get(a, at + 1), weight)
        third, fourth = _add_scaled(third, get(a, at + 2), weight), _add_scaled(fourth, get(a, at + 3), weight)
    return first, second, third, fourth


@inline
def times_factor(factors: Array, start: int, size: int, vector: Array, vector_start: int, out: Array) -> None:
    """F times a vector, for the lower-triangular F from `start` on."""
    for i in range(0, size, 4):
        rows = four_rows(start + i * size, size, size - i)
        sums = four_dots(factors, rows, 1, vector, vector_start, 1, 1, min(i + 4, size))
        put_four(out, four_rows(i, 1, size - i), sums, 1)


@inline
def times_adjoint(factors: Array, start: int, size: int, vector: Array, out: Array, out_start: int) -> None:
    """Fᴴ times a vector."""
    for i in range(0, size, 4):
        sums = four_dots(factors, four_rows(start + i * size + i, 1, size - i), size, vector, i, 1, -1, size - i)
        put_four(out, four_rows(out_start + i, 1, size - i), sums, -1)


@inline
def column_power(factors: Array, start: int, size: int, column: int) -> Any:
    """An entry of the diagonal of Fᴴ F."""
    total = every_lane(factors, 0)
    for i in range(column, size):
        total += power(get(factors, start + i * size + column))
    return total


@inline
def unexplained(n: Sizes, w: Work, j: int, channel: int) -> Complex:
    """A sample of bin j, less what the channels and the means predict."""
    predicted = zero(w.means)
    for k in range(n.users):
        predicted = mac(predicted, conj(get(w.adjoints, channel * n.pitch + k)), get(w.means, j * n.pitch + k))
    return minus(get(w.samples, j * n.radios * n.antennas + channel), predicted)
