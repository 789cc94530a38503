"""LMMSE detection with soft cancellation, bin by bin. A bin's members are the users with a symbol in it.

With N the power of the noise and of the channels' errors, a bin has G = Hᴴ N⁻¹ H and y = Hᴴ N⁻¹ (b - H c).
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .bin_channels import channel_grams, influence
from .bin_work import (
    PIVOT_FLOOR,
    Sizes,
    Work,
    column_power,
    four_weighted,
    get_real,
    minus,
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
    scaled,
    zero,
)
from .soft import exact_posterior
from .vector import fma, if_greater, maximum, sqrt

_LEAST_VARIANCE = 1e-9
_LEAST_GAIN = 1e-12  # below it, nothing is known of a symbol
_MOST_POWER = 1e60  # of an estimate that fits single precision


class Seats(NamedTuple):
    """Each is int64 [bin, member]."""

    users: Array  # ascending, then -1 at least once
    symbols: Array  # which of the user's symbols this is
    pilots: Array  # 1 where the symbol lies on its user's pilot


def seats_of(bins: int, pilot_bins: Array, data_bins: Array) -> Seats:
    users, symbols = data_bins.shape
    table = np.full((bins, users + 1), -1)
    table[data_bins, np.arange(users)[:, None]] = np.arange(symbols)
    if np.count_nonzero(table >= 0) != data_bins.size:
        raise ValueError("a user has two symbols in one bin")
    order = np.argsort(table < 0, axis=1, kind="stable")
    table = np.take_along_axis(table, order, axis=1)
    on_pilot = np.append(pilot_bins, -1)[order] == np.arange(bins)[:, None]
    return Seats(np.where(table < 0, -1, order), table, on_pilot.astype(np.int64))


@inline
def _members(seats: Seats, j: int) -> int:
    count = 0
    while seats.users[j, count] >= 0:
        count += 1
    return count


@inline
def forget_symbols(n: Sizes, w: Work, seats: Seats, pilot_bins: Array) -> None:
    pilot, data, nothing = get_real(w.amplitudes, 0), get_real(w.amplitudes, 1), every_lane(w.means, 0)
    for j in range(n.bins):
        for k in range(n.users):
            put(w.means, j * n.pitch + k, Complex(pilot if pilot_bins[k] == j else nothing, nothing))
            put_real(w.spreads, j * n.users + k, nothing)
        for i in range(_members(seats, j)):
            put_real(w.spreads, j * n.users + seats.users[j, i], data * data)


@inline
def _match(n: Sizes, w: Work, seats: Seats, j: int, count: int) -> None:
    """G into `system` and y into `outputs`."""
    channels = n.radios * n.antennas
    for k in range(n.users):
        put_real(w.second, k, power(get(w.means, j * n.pitch + k)) + get_real(w.spreads, j * n.users + k))
    for radio in range(n.radios):
        level = every_lane(w.means, 1)
        for k in range(n.users):
            level = fma(get_real(w.errors, radio * n.users + k), get_real(w.second, k), level)
        weight = 1 / level
        put_real(w.levels, radio, weight)
        for channel in range(radio * n.antennas, (radio + 1) * n.antennas):
            put(w.weighted, channel, scaled(get(w.samples, j * channels + channel), weight))
    for p in range(0, n.pairs, 4):
        put_four(w.products, (p, p + 1, p + 2, p + 3), four_weighted(w.grams, p, n.pairs, w.levels, 0, n.radios), 1)
    for k in range(0, n.pitch, 4):
        rows = (k, k + 1, k + 2, k + 3)
        put_four(w.first, rows, four_dots(w.adjoints, rows, n.pitch, w.weighted, 0, 1, 1, channels), 1)
    for i in range(count):
        user = seats.users[j, i]
        row, predicted = pair(user, 0), zero(w.means)
        for k in range(user + 1):
            predicted = mac(predicted, get(w.products, row + k), get(w.means, j * n.pitch + k))
        for k in range(user + 1, n.users):
            predicted = mac(predicted, conj(get(w.products, pair(k, user))), get(w.means, j * n.pitch + k))
        put(w.outputs, i, minus(get(w.first, user), predicted))
        for k in range(i + 1):
            put(w.system, i * count + k, get(w.products, row + seats.users[j, k]))


@inline
def _match_left_out(n: Sizes, w: Work, seats: Seats, j: int, count: int) -> None:
    """The same with the channels that the other bins show, so that a wrong symbol cannot confirm itself."""
    channels = n.radios * n.antennas
    for radio in range(n.radios):
        doubt, freedom = influence(n, w, radio, j)
        times_adjoint(w.factors, radio * n.users * n.users, n.users, w.first, w.second, 0)
        growth = 1 / freedom
        pull, level = get_real(w.weights, radio * n.bins + j) * growth, fma(doubt, growth, 1)
        for i in range(count):
            user = seats.users[j, i]
            error = fma(power(get(w.second, user)), pull, get_real(w.errors, radio * n.users + user))
            level = fma(error, get_real(w.spreads, j * n.users + user), level)
        whitening = 1 / sqrt(level)
        for channel in range(radio * n.antennas, (radio + 1) * n.antennas):
            residual = unexplained(n, w, j, channel)
            put(w.weighted, channel, scaled(residual, growth * whitening))
            step = scaled(conj(residual), -pull)
            for i in range(count):
                user = seats.users[j, i]
                adjoint = mac(get(w.adjoints, channel * n.pitch + user), step, get(w.second, user))
                put(w.left_out, i * channels + channel, scaled(adjoint, whitening))
    for i in range(0, count, 4):
        rows = four_rows(i * channels, channels, count - i)
        sums = four_dots(w.left_out, rows, 1, w.weighted, 0, 1, 1, channels)
        put_four(w.outputs, four_rows(i, 1, count - i), sums, 1)
        for k in range(min(i + 4, count)):
            sums = four_dots(w.left_out, rows, 1, w.left_out, k * channels, 1, -1, channels)
            put_four(w.system, four_rows(i * count + k, count, count - i), sums, 1)


@inline
def _decide(n: Sizes, w: Work, seats: Seats, j: int, count: int, step: float, side: int, last: bool) -> None:
    """With P = (G + V⁻¹)⁻¹, a symbol's estimate is its mean + (P y) / (P G), and its variance is P / (P G)."""
    pilot, data = get_real(w.amplitudes, 0), get_real(w.amplitudes, 1)
    per_data = 1 / data
    for i in range(count):
        certainty = 1 / get_real(w.spreads, j * n.users + seats.users[j, i])
        put_real(w.products, i, certainty)
        put(w.system, i * count + i, Complex(get(w.system, i * count + i).re + certainty, every_lane(w.means, 0)))
    invert_factor(w.system, 0, count, PIVOT_FLOOR, 0)
    times_factor(w.system, 0, count, w.outputs, 0, w.first)
    times_adjoint(w.system, 0, count, w.first, w.outputs, 0)
    for i in range(count):
        user, own_pilot = seats.users[j, i], pilot * seats.pilots[j, i]
        error = column_power(w.system, 0, count, i)
        gain = 1 - error * get_real(w.products, i)  # P G = I - P V⁻¹
        unbias, mean, output = 1 / gain, get(w.means, j * n.pitch + user), get(w.outputs, i)
        z = scaled(Complex(fma(output.re, unbias, mean.re - own_pilot), fma(output.im, unbias, mean.im)), per_data)
        gain = if_greater(_MOST_POWER, power(z), gain, 0)
        z = Complex(if_greater(gain, _LEAST_GAIN, z.re, 0), if_greater(gain, _LEAST_GAIN, z.im, 0))
        variance = if_greater(gain, _LEAST_GAIN, error * unbias * (per_data * per_data), np.inf)
        if last:
            put(w.estimates, seats.symbols[j, i] * n.users + user, z)
            put_real(w.variance, user, get_real(w.variance, user) + variance)
        else:
            sharpness = 1 / maximum(variance, _LEAST_VARIANCE)
            re, re_spread = exact_posterior(z.re, sharpness, step, side)
            im, im_spread = exact_posterior(z.im, sharpness, step, side)
            put(w.means, j * n.pitch + user, Complex(fma(re, data, own_pilot), im * data))
            put_real(w.spreads, j * n.users + user, maximum(re_spread + im_spread, _LEAST_VARIANCE) * (data * data))


@inline
def detect_symbols(n: Sizes, w: Work, seats: Seats, step: float, side: int, leave_out: bool, last: bool) -> None:
    """One pass. The last gives `estimates` and `variance`, and any other gives new `means` and `spreads`."""
    if not leave_out:
        channel_grams(n, w)
    for k in range(n.users):
        put_real(w.variance, k, every_lane(w.means, 0))
    for j in range(n.bins):
        count = _members(seats, j)
        if count == 0:
            continue
        if leave_out:
            _match_left_out(n, w, seats, j, count)
        else:
            _match(n, w, seats, j, count)
        _decide(n, w, seats, j, count, step, side, last)
