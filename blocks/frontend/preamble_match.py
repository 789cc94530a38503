"""How well a stream matches a stated preamble, whatever its scale, DC, echoes and carrier offset."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from ..kernels.arrays import Array
from ..stated import Layout

_FALSE_ALARMS = 1e-10  # a sample
_QUIETEST = 1e-8  # of the loudest stretch in hand; below it, a correlation is rounding error


class Match(NamedTuple):
    """Shares of a part's energy that its known samples explain, for a frame that starts at each place."""

    paths: Array  # [part, offset, radio, place]: by one path
    parts: Array  # [part, place]: by the paths up to this place, at the best offset and radio


class PreambleMatch:
    """Correlates each part of the preamble with each sender's samples, at several carrier offsets.

    Parts are matched apart, since each user has a channel and a phase of its own.
    """

    def __init__(self, layout: Layout, radios: int, carrier_range: float) -> None:
        self._radios, self._starts = radios, [part.start for part in layout.preamble]
        sent = [layout.in_time(part)[:, part.values.any(axis=0)].T for part in layout.preamble]
        self.longest = max(each.shape[1] for each in sent)
        self.length = self._starts[-1] + sent[-1].shape[1]
        step = layout.size / (2 * self.longest)  # midway between two offsets, a match loses 0.9 dB
        reach = math.ceil(carrier_range / step - 0.5)
        self.offsets = step * np.arange(-reach, reach + 1)  # in subcarrier spacings

        self._templates = [self._shifted(each, layout.size) for each in sent]
        self._spectra: dict[tuple[int, int], Array] = {}
        # Turns of one symbol share a correlation.
        self._first_alike = [[np.array_equal(each, other) for other in sent].index(True) for each in sent]
        self._filled = len(layout.bins) / layout.size
        senders = np.array([len(each) for each in sent])
        dimensions = self._filled * np.array([each.shape[1] for each in sent])
        self.spread = max(min(layout.guard // 2 + 1, int(min(len(layout.bins) / senders) / 5)), 1)
        # In noise a share is about beta distributed. All parts have to pass, so each may be lenient.
        fitted = np.minimum(senders * max(self.spread * self._filled, 1), dimensions / 2)
        chance = _FALSE_ALARMS ** (1 / len(sent)) / (radios * len(self.offsets))
        of_noise = scipy.special.betainccinv(fitted, dimensions - fitted, chance)
        of_a_tone = fitted / len(layout.bins)
        self.thresholds = np.maximum(of_noise, np.minimum(1.5 * of_a_tone, 0.5))

    def _shifted(self, sent: Array, size: int) -> Array:
        """[offset, sender, sample], of unit energy and blind to DC."""
        shifted = sent * np.exp(2j * np.pi * np.outer(self.offsets, np.arange(sent.shape[1])) / size)[:, None]
        energy = np.linalg.norm(shifted, axis=-1, keepdims=True)
        return ((shifted - shifted.mean(axis=-1, keepdims=True)) / energy).astype(np.complex64)

    def __call__(self, samples: Array) -> Match:
        """For each place in samples [sample, channel] at which a whole preamble fits."""
        places = len(samples) - self.length + 1
        centred = samples.T - samples.mean(axis=0, dtype=complex)[:, None]
        peak = abs(centred).max(axis=1, keepdims=True)
        centred /= np.where(peak > 0, peak, 1)
        live = np.maximum((peak > 0).reshape(self._radios, -1).sum(axis=1), 1)[:, None]
        spectrum = scipy.fft.fft(centred.astype(np.complex64), 1 << (len(samples) - 1).bit_length())
        shares = {part: self._shares(part, centred, spectrum) / live for part in set(self._first_alike)}
        paths = np.stack(
            [shares[part][..., at : at + places] for part, at in zip(self._first_alike, self._starts, strict=True)]
        )
        summed = paths.cumsum(axis=-1)
        summed[..., self.spread :] -= summed[..., : -self.spread].copy()
        # In a band that is partly filled, a path shows at neighbouring places too.
        return Match(paths, summed.max(axis=(1, 2)) * max(self._filled, 1 / self.spread))

    def _shares(self, part: int, centred: Array, spectrum: Array) -> Array:
        """[offset, radio, place], summed over each radio's antennas."""
        templates, size = self._templates[part], spectrum.shape[1]
        length = templates.shape[-1]
        if (part, size) not in self._spectra:
            self._spectra[part, size] = scipy.fft.fft(templates, size).conj()
        energy = _moving_sum(abs(centred) ** 2, length) - abs(_moving_sum(centred, length)) ** 2 / length
        weight = (1 / np.maximum(energy, _QUIETEST * length)).astype(np.float32)
        shares = np.zeros((len(templates), self._radios, weight.shape[1]))
        for offset, sender in np.ndindex(templates.shape[:2]):
            found = scipy.fft.ifft(spectrum * self._spectra[part, size][offset, sender])[:, : weight.shape[1]]
            shares[offset] += (abs(found) ** 2 * weight).reshape(self._radios, -1, weight.shape[1]).sum(axis=1)
        return shares


def _moving_sum(values: Array, length: int) -> Array:
    summed = values.cumsum(axis=1)
    summed[:, length:] -= summed[:, :-length].copy()
    return summed[:, length - 1 :]
