"""What one preamble shows of each link's carrier offset and delay."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array
from ...ofdm import PLAIN_SYMBOLS, PREAMBLE_SYMBOLS, preamble_slots, subcarrier_bins

# Windows start half a symbol early, so these lie in a stretch of one sign while the timing is within half a symbol.
SYMBOLS = np.array([symbol for symbol in range(1, PREAMBLE_SYMBOLS) if symbol != PLAIN_SYMBOLS])
SIGNS = np.where(SYMBOLS < PLAIN_SYMBOLS, 1, -1)

_SURPRISE = 12.0  # chance passes with a probability of about e to minus this
_FINEST = 1e-8  # rad²; no angle counts as better known, so that strong links leave the weak a say


class Measured(NamedTuple):
    """Both [radio, user]. The weight is one over the variance, and zero where nothing was heard."""

    values: Array
    weights: Array


class Links(NamedTuple):
    heard: Array  # bool [radio]
    carriers: Measured  # in turns for each sample
    delays: Measured  # in samples


class LinkMeter:
    def __init__(self, air: Air) -> None:
        self._air, self._size = air, air.fft_size or 0
        known, bins = preamble_slots(air), subcarrier_bins(air)
        owned = (known[0] != 0) & ((abs(bins) > 1) | (len(bins) < 12))[:, None]  # DC spills on to its neighbours
        self._owned = owned.astype(np.float32)
        self._paired = (owned[1:] & owned[:-1] & (np.diff(bins) == 1)[:, None]).astype(np.float32)
        sent = known[0].sum(axis=1)
        self._unturn = np.exp(-1j * np.angle(sent[1:] * sent[:-1].conj()))[:, None]
        half = len(SYMBOLS) // 2
        early, late = (np.arange(len(SYMBOLS)) < half) / half, (np.arange(len(SYMBOLS)) >= half) / half
        self._lag = float((late - early) @ SYMBOLS) * self._size
        # Neither a steady signal nor a slowly turning one is left by this mix, which has the noise of the other two.
        noise = np.zeros(len(SYMBOLS))
        noise[:8] = np.array([1, -1, -1, 1, -1, 1, 1, -1]) / math.sqrt(8 * half)
        beside_flip = [SYMBOLS == PLAIN_SYMBOLS - 1, SYMBOLS == PLAIN_SYMBOLS + 1]
        self._mixes = (np.array([early, late, noise, *beside_flip]) * SIGNS).astype(np.float32)

    def __call__(self, symbols: Array) -> Links:
        """Of the `SYMBOLS`' subcarriers [symbol, subcarrier, channel]. Values add to what was taken out already."""
        air = self._air
        mixed = self._mixes @ symbols.reshape(len(symbols), -1).view(np.float32)
        mixed[~np.isfinite(mixed)] = 0
        mixed /= abs(mixed).max() or 1
        early, late, rest, before, after = mixed.view(np.complex64).reshape(
            -1, air.subcarriers, air.radios, air.antennas
        )
        both, turned = (early + late) / 2, np.vecdot(early, late)
        noises = np.vecdot(rest, rest).real
        energy = (np.vecdot(early, early) + np.vecdot(late, late)).real.sum(axis=0) / 2
        repeated, counts = turned.T @ self._owned, self._owned.sum(axis=0)
        heard = abs(turned.sum(axis=0)) > min(max(math.sqrt(_SURPRISE / air.subcarriers), 0.3), 0.9) * energy
        # A timing that is wrong by a whole symbol repeats as well, but puts the flip into one of these windows.
        for window in before, after:
            heard &= np.vecdot(early, window).sum(axis=0).real > 0.5 * abs(turned.sum(axis=0))
        noise = noises.T @ self._owned / np.maximum(counts, 1) / air.antennas
        carriers = self._angles(repeated, noise, counts, heard, 1 / (2 * np.pi * self._lag))
        sloped = (np.vecdot(both[:-1], both[1:]) * self._unturn).T @ self._paired
        delays = self._angles(sloped, noise / 2, self._paired.sum(axis=0), heard, -self._size / (2 * np.pi))
        return Links(heard, carriers, delays)

    def _angles(self, sums: Array, noise: Array, counts: Array, heard: Array, unit: float) -> Measured:
        """`sums` are of `counts` products for each antenna, whose two factors both have that noise."""
        size, chance = abs(sums).astype(float), counts * self._air.antennas * noise.astype(float) ** 2
        clear = (size**2 > _SURPRISE * chance) & heard[:, None]
        variance = (noise * size + chance / 2) / np.where(clear, size**2, 1) + _FINEST
        return Measured(np.angle(sums).astype(float) * unit, clear / (variance * unit**2))
