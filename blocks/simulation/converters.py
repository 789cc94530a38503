"""The radios' analogue-to-digital converters: DC offset, clipping and quantisation."""

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from .draws import Draws, Purpose, uniform
from .impairments import Impairments

_USUAL_CLIP_DB = 12.0


class Converters:
    """Each radio's gain is set once, from its RMS `levels` [radio]."""

    def __init__(self, settings: Impairments, air: Air, draws: Draws, levels: Array, dc_offset: Array) -> None:
        def by_part(values: Array) -> Array:
            return np.repeat(values, 2 * air.antennas).astype(np.float32)

        phases = np.exp(2j * np.pi * uniform(draws.keys(Purpose.DC_PHASE), air.channels)[0])
        self._dc = (np.repeat(dc_offset * levels, air.antennas) * phases).astype(np.complex64)
        self._limit = self._step = None
        full_scale = levels * 10 ** (np.array(_USUAL_CLIP_DB if settings.clip_db is None else settings.clip_db) / 20)
        if settings.adc_bits is not None:
            step = full_scale * 2.0 ** (1 - np.array(settings.adc_bits))
            self._limit, self._step = by_part(full_scale - step / 2), by_part(step)
        elif settings.clip_db is not None:
            self._limit = by_part(full_scale)

    def convert(self, samples: Array) -> None:
        """Changes complex64 [sample, channel] in place."""
        if self._dc.any():
            samples += self._dc
        parts = samples.view(np.float32)
        if self._step is not None:  # the levels lie at odd multiples of half a step, so that one bit gives the sign
            parts[:] = (np.floor(parts / self._step) + 0.5) * self._step
        if self._limit is not None:
            np.clip(parts, -self._limit, self._limit, out=parts)
