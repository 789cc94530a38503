"""Each radio's LMMSE channel estimates from pilots and soft symbols. `gains` is [radio, user], over the noise."""

from typing import Any

from .arrays import Array
from .bin_work import (
    CHUNK,
    PIVOT_FLOOR,
    Sizes,
    Work,
    add_four,
    column_power,
    four_weighted,
    get_real,
    pair,
    put_real,
    times_adjoint,
    times_factor,
    unexplained,
)
from .compiler import inline
from .lanes import (
    Complex,
    conj,
    every_lane,
    four_dots,
    four_rows,
    get,
    invert_factor,
    mac,
    power,
    put,
    put_four,
    real_dot,
    scaled,
    zero,
)
from .vector import fma, maximum

_LEAST_FREEDOM = 1e-14


@inline
def _correlate(n: Sizes, w: Work, gains: Array, first: int, count: int) -> None:
    """Adds some bins' share of C W Cᴴ to `grams`, and of C W Bᴴ to `adjoints`."""
    for t in range(count):
        row = (first + t) * n.pitch
        for i in range(n.users):
            mean, at = get(w.means, row + i), t * n.pairs + pair(i, 0)
            for k in range(i + 1):
                put(w.products, at + k, mac(zero(w.means), mean, conj(get(w.means, row + k))))
    for radio in range(n.radios):
        for t in range(count):
            j, level = first + t, every_lane(w.means, 1)
            for k in range(n.users):
                level = fma(get_real(w.spreads, j * n.users + k), gains[radio, k], level)
            weight, at = 1 / level, (j * n.radios + radio) * n.antennas
            put_real(w.weights, radio * n.bins + j, weight)
            for a in range(n.antennas):
                put(w.weighted, a * CHUNK + t, scaled(get(w.samples, at + a), weight))
        for p in range(0, n.pairs, 4):
            sums = four_weighted(w.products, p, n.pairs, w.weights, radio * n.bins + first, count)
            add_four(w.grams, radio * n.pairs + p, sums)
        for a in range(n.antennas):
            for k in range(0, n.pitch, 4):
                at = first * n.pitch + k
                sums = four_dots(w.means, (at, at + 1, at + 2, at + 3), n.pitch, w.weighted, a * CHUNK, 1, -1, count)
                add_four(w.adjoints, (radio * n.antennas + a) * n.pitch + k, sums)


@inline
def fit_channels(n: Sizes, w: Work, gains: Array) -> None:
    """H = B W Cᴴ E, where E = (C W Cᴴ + 1 / gains)⁻¹ and W weighs down the bins with doubtful symbols."""
    for entry in range(n.radios * n.pairs):
        put(w.grams, entry, zero(w.grams))
    for entry in range(n.radios * n.antennas * n.pitch):
        put(w.adjoints, entry, zero(w.grams))
    for first in range(0, n.bins, CHUNK):
        _correlate(n, w, gains, first, min(CHUNK, n.bins - first))
    for radio in range(n.radios):
        start = radio * n.users * n.users
        for i in range(n.users):
            packed, row = radio * n.pairs + pair(i, 0), start + i * n.users
            for k in range(i):
                put(w.factors, row + k, get(w.grams, packed + k))
            put(w.factors, row + i, Complex(get(w.grams, packed + i).re + 1 / gains[radio, i], every_lane(w.grams, 0)))
        invert_factor(w.factors, start, n.users, PIVOT_FLOOR, 0)
        for k in range(n.users):
            put_real(w.errors, radio * n.users + k, column_power(w.factors, start, n.users, k))
        for channel in range(radio * n.antennas, (radio + 1) * n.antennas):
            times_factor(w.factors, start, n.users, w.adjoints, channel * n.pitch, w.first)
            times_adjoint(w.factors, start, n.users, w.first, w.adjoints, channel * n.pitch)


@inline
def channel_grams(n: Sizes, w: Work) -> None:
    for radio in range(n.radios):
        start = radio * n.antennas * n.pitch
        for i in range(n.users):
            for k in range(0, i + 1, 4):
                rows = four_rows(start + k, 1, i + 1 - k)
                sums = four_dots(w.adjoints, rows, n.pitch, w.adjoints, start + i, n.pitch, -1, n.antennas)
                put_four(w.grams, four_rows(radio * n.pairs + pair(i, k), 1, i + 1 - k), sums, -1)


@inline
def influence(n: Sizes, w: Work, radio: int, j: int) -> tuple[Any, Any]:
    """q = cᴴ E c for the means c of bin j, and 1 - w q, the share of its noise that the fit leaves. F c is `first`."""
    times_factor(w.factors, radio * n.users * n.users, n.users, w.means, j * n.pitch, w.first)
    doubt = real_dot(w.first, 0, w.first, 0, n.users)
    return doubt, maximum(1 - get_real(w.weights, radio * n.bins + j) * doubt, _LEAST_FREEDOM)


@inline
def measure_noise(n: Sizes, w: Work) -> None:
    """Two sums for each radio, whose ratio is expected to be its noise."""
    for radio in range(n.radios):
        residual = freedom = every_lane(w.means, 0)
        for j in range(n.bins):
            weight, left = get_real(w.weights, radio * n.bins + j), every_lane(w.means, 0)
            for channel in range(radio * n.antennas, (radio + 1) * n.antennas):
                left += power(unexplained(n, w, j, channel))
            residual = fma(weight * weight, left, residual)
            freedom = fma(weight, influence(n, w, radio, j)[1], freedom)
        put_real(w.residual, radio, residual * (1 / n.antennas))
        put_real(w.freedom, radio, freedom)
