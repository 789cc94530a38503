"""Algorithm 1 of Garg and Ratnarajah, "Generalized Superimposed Training Scheme in Cell-free Massive MIMO Systems".

Each user's least-squares channel and matched-filter symbols are worked out afresh from the signal less the other
users' estimates. Nothing is decided or damped, so it often diverges. It is here for comparison.
"""

from typing import Literal, NamedTuple

import numpy as np

from rxpipe import UsageError

from ..kernels.arrays import Array
from ..training import Allocation

_CHUNK_VALUES = 2**22  # bounds what the per-slot form holds at once
_MOST_GROWTH = 4.0  # of a block's energy, in the signal that cancellation leaves for a user
_LEAST_LEFT = 1e-8  # of a channel's energy; less is rounding error


class Iterated(NamedTuple):
    symbols: Array  # complex64 [block, symbol, user]
    channels: Array  # complex64 [block, user, channel]
    diverged: Array  # bool [block]; such a block's symbols and channels are zero


def printed_iteration(
    values: Array, allocation: Allocation, form: Literal["per-slot", "block"], sweeps: int, transformed: int
) -> Iterated:
    """From bins [block, bin, channel], of which the first `transformed` are a unitary inverse DFT of the samples.

    "per-slot" makes `sweeps` updates of all users at once at every sample. "block" starts from the matched filter, and
    updates one user after another `sweeps` times. With no sweeps, both are the matched filter.

    A block has diverged if its estimates are not finite, or leave a residual beyond both the matched filter's and the
    received energy, or if a channel is cancelled to nothing, as happens to one of two users with the same pilot. The
    per-slot form also gives up as soon as cancelling has multiplied the energy that it should lower.
    """
    _check(values, allocation, form, sweeps, transformed)
    (blocks, bins, width), (users, symbols) = values.shape, allocation.data_bins.shape
    whole = Iterated(
        np.zeros((blocks, symbols, users), np.complex64),
        np.zeros((blocks, users, width), np.complex64),
        np.zeros(blocks, bool),
    )
    step = max(_CHUNK_VALUES // (bins * users * width), 1)
    with np.errstate(all="ignore"):  # overflow is one of the ways to diverge
        for first in range(0, blocks, step):
            part = _iterate(values[first : first + step], allocation, form, sweeps, transformed)
            for target, source in zip(whole, part, strict=True):
                target[first : first + step] = source
    return whole


def _check(values: Array, allocation: Allocation, form: str, sweeps: int, transformed: int) -> None:
    if form not in ("per-slot", "block"):
        raise UsageError(f'The form of the iteration is "{form}". Choose "per-slot" or "block".')
    if sweeps < 0:
        raise UsageError(f"The number of sweeps is {sweeps}. Make it 0 or more.")
    if values.ndim != 3 or values.shape[1] != allocation.bins or not values.shape[2]:
        raise UsageError(f"The values have shape {values.shape}. Give [block, {allocation.bins} bins, channel].")
    if not allocation.reserved <= transformed <= allocation.bins:
        raise UsageError(
            f"The number of transformed bins is {transformed}. Make it {allocation.reserved} to {allocation.bins}."
        )


def _iterate(values: Array, allocation: Allocation, form: str, sweeps: int, transformed: int) -> Iterated:
    # Squares of single-precision values stay in range only near unit level.
    level = abs(values).max(axis=(1, 2), keepdims=True)
    level[level == 0] = 1
    values = (values / level).astype(np.complex64, copy=False)

    channels = values[:, allocation.pilot_bins] / allocation.pilot_amplitude
    sent = _as_sent(_matched(channels) @ values.mT, allocation)
    limit = np.maximum(_residual(values, channels, sent), _energy(values).sum(axis=1))
    least = _LEAST_LEFT * _energy(channels)
    if sweeps and form == "block":
        _sweep_block(values, channels, sent, allocation, sweeps)
    elif sweeps:
        channels, sent = _walk_samples(values, allocation, sweeps, transformed)
    diverged = ~(_residual(values, channels, sent) <= limit) | (_energy(channels) < least).any(axis=1)

    data = np.take_along_axis(sent * _readable(allocation), allocation.data_bins[None], axis=2)
    symbols, channels = data.mT / allocation.data_amplitude, channels * level
    diverged |= ~(np.isfinite(symbols).all(axis=(1, 2)) & np.isfinite(channels).all(axis=(1, 2)))
    symbols[diverged] = channels[diverged] = 0
    return Iterated(symbols, channels, diverged)


def _sweep_block(values: Array, channels: Array, sent: Array, allocation: Allocation, sweeps: int) -> None:
    """Updates `channels` and `sent` in place, and never forms the signal less the other users."""
    readable = _readable(allocation)
    for user, pilot in list(enumerate(allocation.pilot_bins)) * sweeps:
        sent[:, user] = 0
        own = (values[:, [pilot]] - sent[:, None, :, pilot] @ channels) / allocation.pilot_amplitude
        weights = _matched(own)
        combined = weights @ values.mT - weights @ channels.mT @ sent
        channels[:, user], sent[:, user] = own[:, 0], combined[:, 0] * readable[user]
        sent[:, user, pilot] = allocation.pilot_amplitude


def _walk_samples(values: Array, allocation: Allocation, sweeps: int, transformed: int) -> tuple[Array, Array]:
    """Channels [block, user, channel] and bins as sent [block, user, bin]; NaN for a block that was given up.

    A sweep needs no symbols, only their transform at this sample: the matched filter on the user's past signal,
    projected on its data bins. The past is orthogonal to the present sample, so the projection on the other bins is
    the same but for its sign, and the smaller set of bins is tracked.
    """
    (blocks, bins, width), users = values.shape, len(allocation.pilot_bins)
    readable, amplitude = _readable(allocation), allocation.pilot_amplitude
    sign = 1 if 2 * readable[0].sum() <= bins else -1
    tracked = np.nonzero(readable if sign > 0 else ~readable)[1].reshape(users, -1)
    samples = values.copy()
    samples[:, :transformed] = np.fft.fft(values[:, :transformed], axis=1, norm="ortho")

    live, allowance = np.arange(blocks), _MOST_GROWTH * _energy(values).sum(axis=1, keepdims=True)
    history = np.empty((blocks, users, bins, width), np.complex64)  # each user's signal less the others
    sums = np.zeros((blocks, users, tracked.shape[1], width), np.complex64)
    channels = np.zeros((blocks, users, width), np.complex64)
    for time in range(bins):
        shares = _shares_of_sample(time, bins, transformed)
        to_pilot, to_tracked = shares[allocation.pilot_bins, None], shares[tracked]
        to_itself = (readable @ abs(shares) ** 2)[:, None]
        past = (sign * to_tracked.conj()[:, None] @ sums)[:, :, 0]
        before, data, sample = channels, past, samples[live, time, None]
        for _ in range(sweeps):
            sent = amplitude * to_pilot.conj() + (np.vecdot(channels, data) * _inverse_energy(channels))[..., None]
            heard = channels * sent
            alone = heard + (sample - heard.sum(axis=1, keepdims=True))
            channels, data = before + to_pilot / amplitude * alone, past + to_itself * alone
        sums += to_tracked[..., None] * alone[:, :, None]
        history[live, :, time] = alone
        allowance = allowance - _energy(alone)
        if not (going := (allowance >= 0).all(axis=1)).all():
            live, allowance, sums, channels = live[going], allowance[going], sums[going], channels[going]
            if not live.size:
                break

    combined = (history[live] @ _matched(channels)[..., None])[..., 0]
    combined[..., :transformed] = np.fft.ifft(combined[..., :transformed], norm="ortho")
    all_channels, all_sent = (np.full((blocks, users, size), np.nan, np.complex64) for size in (width, bins))
    all_channels[live], all_sent[live] = channels, _as_sent(combined, allocation)
    return all_channels, all_sent


def _shares_of_sample(time: int, bins: int, transformed: int) -> Array:
    """What a sample of 1 adds to each bin."""
    shares = np.zeros(bins, np.complex64)
    if time < transformed:
        shares[:transformed] = np.exp(2j * np.pi * time / transformed * np.arange(transformed)) / np.sqrt(transformed)
    else:
        shares[time] = 1
    return shares


def _readable(allocation: Allocation) -> Array:
    """Bool [user, bin]. Least squares takes a symbol on the user's own pilot for channel, so its estimate is 0."""
    table = allocation.occupied.T.copy()
    table[np.arange(len(table)), allocation.pilot_bins] = False
    return table


def _as_sent(combined: Array, allocation: Allocation) -> Array:
    """Of the matched filters' outputs [block, user, bin], the data bins; and the pilots beside them."""
    sent = combined * _readable(allocation)
    sent[:, np.arange(sent.shape[1]), allocation.pilot_bins] = allocation.pilot_amplitude
    return sent


def _residual(values: Array, channels: Array, sent: Array) -> Array:
    return _energy(values - sent.mT @ channels).sum(axis=1)


def _matched(channels: Array) -> Array:
    return channels.conj() * _inverse_energy(channels)[..., None]


def _inverse_energy(vectors: Array) -> Array:
    energy = _energy(vectors)
    return np.where(energy > 0, 1 / energy, 0)


def _energy(vectors: Array) -> Array:
    return np.vecdot(vectors, vectors).real
