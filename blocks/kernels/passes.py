"""The steps of iterative detection, on one block that is staged in the cache.

A row of `staged` holds one sample's antennas Y and then its soft symbols X, so one product serves both.
"""

from typing import Any, NamedTuple

from .arrays import Array
from .compiler import inline
from .rows import both_parts, invert, product
from .soft import posterior
from .vector import add_turned, broadcast, conjugate, fma, if_greater, load, maximum, store

LEAST_UNCERTAINTY = 3e-3  # no symbol is cancelled with more faith
ROUNDING = 1e-6  # of a power in single precision
SILENT_SNR, SILENT_SHARE = 3.0, 0.03  # a silent user's fit is below both: the SNR, and the share of its usual one
SLOPE_MARGIN = 1.5  # a fit must explain this many times what chance would
_LEAST_GAIN = 1e-12


class Sizes(NamedTuple):
    samples: int
    pilots: int
    radios: int
    antennas: int  # on a radio
    users: int
    channels: int  # padded to whole vectors
    pitch: int  # the users, padded
    row: int  # of `staged`


class Work(NamedTuple):
    """Flat complex64 arrays. Those from `variance` on hold a real number for each user."""

    staged: Array
    known: Array  # the pilots
    sending: Array  # 1 in both parts where a user has a symbol, else 0
    cosines: Array  # of the angle by which a user's offsets turn each sample, in both parts
    sines: Array
    estimates: Array
    sums: Array
    channels: Array
    filtered: Array  # the channels over their disturbance
    combiners: Array
    gram: Array
    inverse: Array
    slopes: Array
    errors: Array
    identity: Array
    variance: Array
    uncertainty: Array  # the soft symbols' mean variance
    full_uncertainty: Array  # before anything is known
    change: Array
    active: Array
    snr: Array
    usual_snr: Array
    spare: Array


@inline
def total(values: Array, count: int) -> float:
    result = 0.0
    for k in range(count):
        result += values[k].real + values[k].imag
    return result


@inline
def turn(n: Sizes, w: Work, rows: Array, step: int, sign: int) -> None:
    """Gives values [sample, user] the turn of the users' offsets, or with a sign of -1 takes it away."""
    for t in range(n.samples):
        for k in range(0, n.pitch, 8):
            x, at = load(rows, t * step + k), t * n.pitch + k
            store(rows, t * step + k, add_turned(x * load(w.cosines, at), x, load(w.sines, at) * sign))


@inline
def detect(n: Sizes, w: Work, counting: Array, cancel: bool) -> None:
    """Unbiased MMSE estimates, after taking away the other users' soft symbols if `cancel`."""
    pitch = n.pitch
    # Transposes are conjugates here, so these are the conjugates of Hᴴ Z⁻¹ H and of its loaded inverse.
    product(w.filtered, 1, n.users, counting[1], n.channels, w.channels, pitch, pitch, w.gram)
    for k in range(0, pitch, 8):
        snr = broadcast(w.gram, 0)
        for j in range(n.users):
            snr = fma(load(w.gram, j * pitch + k), load(w.identity, j * pitch + k), snr)
        snr = both_parts(snr)
        loading = fma(snr, 10 * ROUNDING, 1 / maximum(load(w.uncertainty, k), LEAST_UNCERTAINTY))
        store(w.snr, k, snr)
        store(w.spare, k, loading)
        for j in range(n.users):
            store(w.inverse, j * pitch + k, fma(load(w.identity, j * pitch + k), loading, load(w.gram, j * pitch + k)))
    invert(w.inverse, n.users, pitch, w.identity)
    product(w.filtered, pitch, n.channels, counting[0], n.users, w.inverse, pitch, pitch, w.combiners)
    for k in range(0, pitch, 8):
        gain = own = broadcast(w.gram, 0)
        for j in range(n.users):
            row = load(w.inverse, j * pitch + k)
            gain, own = fma(row, load(w.gram, j * pitch + k), gain), fma(row, load(w.identity, j * pitch + k), own)
        gain = both_parts(gain)
        unbias = if_greater(gain, _LEAST_GAIN, 1 / gain, 0)
        store(w.variance, k, if_greater(unbias, 0, both_parts(own) * unbias, 1 / _LEAST_GAIN))
        store(w.active, k, if_greater(unbias, 0, load(w.active, k), 0))
        for m in range(n.channels):
            store(w.combiners, m * pitch + k, load(w.combiners, m * pitch + k) * unbias)
        for j in range(n.users):
            others = (1 - both_parts(load(w.identity, j * pitch + k))) * unbias * w.spare[j].real
            store(w.combiners, (n.channels + j) * pitch + k, conjugate(load(w.inverse, j * pitch + k)) * others)
    count = n.channels + n.users * cancel
    product(w.staged, n.row, n.samples, counting[0], count, w.combiners, pitch, pitch, w.estimates)


@inline
def soften(n: Sizes, w: Work, step: float, top: float) -> float:
    """New soft symbols. Returns the most by which a user's uncertainty has fallen."""
    for k in range(0, n.pitch, 8):
        variance, active = load(w.variance, k), load(w.active, k)
        sharpness, shrink = (step * step) / maximum(variance, 1e-9), 1 / (variance + 1)
        for t in range(n.pilots):
            store(w.staged, t * n.row + n.channels + k, load(w.known, t * n.pitch + k) * active)
        spread = broadcast(w.gram, 0)
        for t in range(n.pilots, n.samples):
            mean, doubt = posterior(load(w.estimates, t * n.pitch + k), sharpness, shrink, step, top)
            sending = load(w.sending, t * n.pitch + k)
            store(w.staged, t * n.row + n.channels + k, mean * (active * sending))
            spread = fma(doubt, sending, spread)
        uncertainty = both_parts(spread) * active * (1 / (n.samples - n.pilots))
        store(w.change, k, load(w.uncertainty, k) - uncertainty)
        store(w.uncertainty, k, uncertainty)
    fall = 0.0
    for k in range(n.users):
        fall = max(fall, w.change[k].real)
    return fall


@inline
def fit_channels(
    n: Sizes, w: Work, counting: Array, gains: Array, power: Array, floor: Array, noise: Array, overshoot: float
) -> None:
    """H = Yᵀ X* (Xᵀ X* + the symbols' variances + noise / gains)⁻¹ at each radio, and the noise that it leaves."""
    pitch, lower = n.pitch, n.channels * n.pitch
    product(w.staged, 1, n.channels + n.users, counting[2], n.samples, w.staged[n.channels :], n.row, pitch, w.sums)
    for k in range(0, pitch, 8):
        store(w.usual_snr, k, broadcast(w.gram, 0))
    for radio in range(n.radios):
        for k in range(0, pitch, 8):
            loading = fma(load(w.uncertainty, k), n.samples - n.pilots, noise[radio] / load(gains, radio * pitch + k))
            loading += 10 * ROUNDING * n.samples
            for j in range(n.users):
                row = conjugate(load(w.sums, lower + j * pitch + k))
                store(w.inverse, j * pitch + k, fma(load(w.identity, j * pitch + k), loading, row))
        invert(w.inverse, n.users, pitch, w.identity)
        first, end = radio * n.antennas * pitch, (radio + 1) * n.antennas * pitch
        product(w.sums[first:], pitch, n.antennas, counting[0], n.users, w.inverse, pitch, pitch, w.filtered[first:])
        explained = broadcast(w.gram, 0)
        for at in range(first, end, 8):
            explained = fma(load(w.filtered, at), load(w.sums, at), explained)
        store(w.spare, 0, explained)
        left = max(power[radio] - total(w.spare, 8), ROUNDING * power[radio])
        noise[radio] = level = max(left / (n.antennas * (n.samples - n.users)), floor[radio])
        for at in range(first, end, 8):
            fit = load(w.filtered, at)
            h = fma(fit - load(w.channels, at), overshoot, fit)
            store(w.channels, at, h)
            store(w.filtered, at, h * (1 / level))
        for k in range(0, pitch, 8):
            store(w.usual_snr, k, fma(load(gains, radio * pitch + k), n.antennas / level, load(w.usual_snr, k)))


@inline
def find_silent(n: Sizes, w: Work) -> None:
    for k in range(0, n.pitch, 8):
        least = -maximum(load(w.usual_snr, k) * -SILENT_SHARE, -SILENT_SNR)
        store(w.active, k, if_greater(load(w.snr, k), least, load(w.active, k), 0))


@inline
def _energy(value: Any) -> Any:
    return both_parts(value * value)


@inline
def remove_slopes(n: Sizes, w: Work, counting: Array, offsets: Array) -> float:
    """Fits the errors to every user's symbols times their offsets in frequency and in time, and takes that away.

    Returns the users' mean ratio of what the fit explains to what chance would.
    """
    pitch, wide = n.pitch, 2 * n.pitch
    for k in range(0, pitch, 8):
        error = by_frequency = by_time = broadcast(w.gram, 0)
        for t in range(n.samples):
            x = load(w.staged, t * n.row + n.channels + k)
            miss, across, along = load(w.estimates, t * pitch + k) - x, x * offsets[0, t], x * offsets[1, t]
            store(w.errors, t * pitch + k, miss)
            store(w.slopes, t * wide + k, across)
            store(w.slopes, t * wide + pitch + k, along)
            error = fma(miss, miss, error)
            by_frequency, by_time = fma(across, across, by_frequency), fma(along, along, by_time)
        store(w.change, k, both_parts(error) * (1 / n.samples))
        store(w.spare, k, both_parts(by_frequency))
        store(w.spare, pitch + k, both_parts(by_time))
    product(w.slopes, 1, wide, counting[3], n.samples, w.errors, pitch, pitch, w.sums)
    terms = 0
    for j in range(wide):
        terms += w.spare[j].real > 0
        w.spare[j] = 1 / w.spare[j].real if w.spare[j].real > 0 else 0
    for k in range(0, pitch, 8):
        fit = broadcast(w.gram, 0)
        for j in range(wide):
            fit = fma(_energy(load(w.sums, j * pitch + k)), w.spare[j].real, fit)
        ratio = if_greater(fit, 0, fit / (load(w.change, k) * terms), 0)
        share = if_greater(ratio, SLOPE_MARGIN, 1 - SLOPE_MARGIN / ratio, 0)
        store(w.change, k, ratio * load(w.active, k))
        for j in range(wide):
            store(w.sums, j * pitch + k, load(w.sums, j * pitch + k) * share * w.spare[j].real)
    product(w.slopes, wide, n.samples, counting[0], wide, w.sums, pitch, pitch, w.errors)
    for at in range(0, n.samples * pitch, 8):
        store(w.estimates, at, load(w.estimates, at) - load(w.errors, at))
    return total(w.change, n.users) / max(total(w.active, n.users), 1)
