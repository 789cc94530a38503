"""Finds the preamble by its repetition, after Schmidl and Cox: a sample times the conjugate of the one a symbol before
has a steady phase, which is the carrier offset, and flips its sign once."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array
from ...ofdm import PLAIN_SYMBOLS, PREAMBLE_SYMBOLS, subcarrier_bins

_LOOKED_AT = 64  # samples of each symbol, or up to twice as many; they suffice, and keep the search fast
_SURPRISE = 20.0  # chance passes with a probability of e to minus this
_LEAST_EDGE = 12.0  # times the noise of a bin, which an outer subcarrier must show to prove a shift of the band


class Repetition(NamedTuple):
    start: int  # within the samples given
    carriers: Array  # [radio], in turns for each sample, within half a subcarrier
    heard: Array  # bool [radio]


def _floats(samples: Array) -> Array:
    """A copy with no DC and only finite values, of a size whose squares single precision holds."""
    values = samples.astype(np.float32).view(np.complex64)[..., 0] if samples.dtype == np.int16 else samples.copy()
    values[~np.isfinite(values)] = 0
    values /= np.float32(abs(values.view(np.float32)).max() or 1)
    return np.asarray(values - values.mean(axis=0))


def find_repetition(air: Air, samples: Array) -> Repetition | None:
    """The likeliest start of a preamble that lies wholly in the samples, if there is one."""
    size = air.fft_size or 0
    stride = max(step for step in range(1, max(size // _LOOKED_AT, 1) + 1) if size % step == 0)
    values, lag = _floats(samples[::stride]), size // stride
    values = values.reshape(len(values), air.radios, air.antennas)
    power = np.vecdot(values, values).real
    products, energies = (
        np.cumulative_sum(each, axis=0, dtype=kind, include_initial=True)
        for each, kind in ((np.vecdot(values[:-lag], values[lag:]), complex), (power[:-lag] + power[lag:], float))
    )
    pairs = PREAMBLE_SYMBOLS - 1
    count = len(products) - pairs * lag

    def between(sums: Array, first: int, end: int) -> Array:
        return np.asarray(sums[end * lag :][:count] - sums[first * lag :][:count])

    flip = between(products, PLAIN_SYMBOLS - 1, PLAIN_SYMBOLS)
    steady = between(products, 0, pairs) - 2 * flip
    likeness = 2 * abs(steady) / np.maximum(between(energies, 0, pairs), np.finfo(float).tiny)
    repeats = likeness > min(math.sqrt(_SURPRISE / pairs / min(air.subcarriers, lag)), 0.8)
    # A tone repeats too, but does not flip.
    flips = -2 * pairs * (flip * steady.conj()).real > abs(steady) ** 2
    scores = (likeness**2 * (repeats & flips)).sum(axis=1)
    if not scores[best := int(scores.argmax())]:
        return None
    return Repetition(best * stride, np.angle(steady[best]) / (2 * np.pi * size), repeats[best])


def whole_subcarriers(air: Air, samples: Array, carrier: float) -> int:
    """By how many more subcarriers a radio's band is shifted, from its samples of repeated symbols."""
    size = air.fft_size or 0
    values = _floats(samples) * np.exp(-2j * np.pi * carrier * np.arange(len(samples)))[:, None]
    spectra = np.fft.fft(values.reshape(-1, size, values.shape[1]), axis=1)
    power, noise = (abs(spectra.mean(axis=0)) ** 2).sum(axis=1), spectra.var(axis=0).sum(axis=1) / len(spectra)
    used = np.zeros(size)
    used[subcarrier_bins(air)] = 1
    caught = np.fft.ifft(np.fft.fft(power) * np.fft.fft(used).conj()).real
    doubt = _LEAST_EDGE * np.median(noise[used > 0]) + 1e-3 * np.median(power[used > 0])
    shifts = np.fft.fftfreq(size, 1 / size)
    if caught.max() - caught[0] <= doubt:
        return 0
    return int(shifts[caught.argmax()])
