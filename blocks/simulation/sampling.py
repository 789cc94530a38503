"""OFDM symbols as a radio samples them: late, off frequency, and by a clock of its own."""

from typing import NamedTuple

import numpy as np
import scipy

from rxpipe import Air

from ..kernels.arrays import Array
from ..ofdm import subcarrier_bins


class Symbols(NamedTuple):
    """Consecutive symbols. Times are in the transmitters' samples, from the start of the first preamble."""

    edges: Array  # int64 [symbol + 1]: where each begins, and where the last ends
    bodies: Array  # int64 [symbol]: where its prefix ends
    sent: Array  # complex64 [user, symbol, subcarrier]
    channels: Array  # complex64 [stretch of the band, channel, user]


def _turns(cycles: Array) -> Array:
    """exp(2πi cycles) as complex64. Whole cycles go first, in double precision."""
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    out = np.empty(angles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


class Clock:
    """Evaluates Σ_b X_b exp(2πi b t / N) / √N at the times t = m × `step`, over the bins b of the subcarriers.

    With a step of 1 that is an inverse FFT, and otherwise Bluestein's chirp transform. Both are exact. The caller
    multiplies by `before` [subcarrier] and `after` [m], which it can fold into factors of its own.
    """

    def __init__(self, air: Air, ppm: float) -> None:
        self.rate, self._size = 1 + ppm * 1e-6, air.fft_size or 0
        self._fft = scipy.fft  # loaded here: it is slow to import, and only the time domain needs it
        self.bins, self._gap = subcarrier_bins(air), air.subcarriers // 2 if air.skip_dc else None
        most = int((self._size + max(air.prefixes)) * self.rate) + 2
        places, times, per_step = self.bins - self.bins[0], np.arange(most), 1 / (self.rate * self._size)
        self.before, self.after = np.zeros(len(places)), self.bins[0] * per_step * times  # in cycles
        self.columns, self._chirp = times % self._size, None
        if ppm:
            lags = np.arange(-places[-1], most)
            chirp = np.zeros(self._fft.next_fast_len(len(lags)), np.complex128)
            chirp[lags] = np.exp(-1j * np.pi * per_step * lags**2) / np.sqrt(self._size)
            self.before, self.after = per_step * places**2 / 2, self.after + per_step * times**2 / 2
            self.columns, self._chirp = times, self._fft.fft(chirp).astype(np.complex64)

    def transform(self, values: Array) -> Array:
        """[..., column] of [..., subcarrier]. The value for time m is in `columns[m]`."""
        if self._gap:
            values = np.insert(values, self._gap, 0, axis=-1)
        if self._chirp is None:
            return self._fft.ifft(values, self._size, norm="ortho")
        spectrum = self._fft.fft(values, len(self._chirp))
        spectrum *= self._chirp
        return self._fft.ifft(spectrum, overwrite_x=True)


class Route(NamedTuple):
    """From some users to some antennas, all with the same offsets."""

    users: slice
    antennas: slice
    clock: Clock
    start: int  # the sample that is taken at time 0
    delay: float
    carrier: float  # cycles a sample

    def arrival(self, times: Array | int) -> Array:
        """The first sample that is taken once what was sent at each time has arrived."""
        return self.start + np.ceil((times + self.delay) * self.clock.rate).astype(np.int64)

    def sampled(self, symbols: Symbols) -> Array:
        """Complex64 [antenna, sample], from the arrival of the first edge to that of the last."""
        clock, edges = self.clock, self.arrival(symbols.edges) - self.start
        size = int(symbols.edges[-1] - symbols.bodies[-1])
        into_body = edges[:-1] / clock.rate - self.delay - symbols.bodies
        sent = symbols.sent[self.users] * _turns(into_body[:, None] * clock.bins / size + clock.before)
        values = clock.transform(_through(symbols.channels[:, self.antennas, self.users], sent))

        numbers, symbol = np.arange(edges[0], edges[-1]), np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        steps = numbers - edges[symbol]
        samples = values.reshape(len(values), -1).take(symbol * values.shape[-1] + clock.columns[steps], axis=1)
        samples *= _turns(clock.after[steps] + self.carrier * numbers)
        return samples


def _through(channels: Array, sent: Array) -> Array:
    """[antenna, symbol, subcarrier] of `channels` [stretch, antenna, user] and `sent` [user, symbol, subcarrier]."""
    (stretches, antennas, users), symbols = channels.shape, sent.shape[1]
    if users == 1:
        return np.repeat(channels[..., 0].T, sent.shape[2] // stretches, axis=1)[:, None] * sent
    by_stretch = sent.reshape(users, symbols, stretches, -1).transpose(2, 0, 1, 3).reshape(stretches, users, -1)
    received = (channels @ by_stretch).reshape(stretches, antennas, symbols, -1)
    return received.transpose(1, 2, 0, 3).reshape(antennas, symbols, -1)
