"""Covariances learnt from data-aided channel estimates."""

import numpy as np

from rxpipe import Block, setting

from ..kernels import covariance
from ..kernels.compiler import load_kernels
from ..messages import Fits, RadioCovariances


class FitCovariance(Block):
    """Averages h hᴴ at each radio, and the noise. No other user leaks into these, so a short memory is enough."""

    memory: int = setting(1000, "How many sampled blocks the average is worth.", least=2, most=10**6)

    inputs = {"fits": Fits}
    outputs = {"learnt": RadioCovariances}
    worker = "slow"

    def prepare(self) -> None:
        air = self.air
        load_kernels(covariance.KERNELS)
        self._users = np.zeros((air.users, air.radios, air.antennas, air.antennas), np.complex128)
        self._noise, self._weight = np.zeros(air.radios), 0.0

    def process(self, fits: Fits) -> RadioCovariances:
        air, decay = self.air, 1 - 2 / (self.memory + 1)
        # A block in which nobody is heard may be all zeros or not finite, and says nothing of the noise.
        blocks = np.flatnonzero(fits.channels.any(axis=(1, 2)) & np.isfinite(fits.noise).all(axis=1))
        if len(blocks):
            weights, kept = decay ** np.arange(len(blocks) - 1, -1, -1), decay ** len(blocks)
            rows = (blocks * air.users + np.arange(air.users)[:, None]).repeat(air.radios, axis=0)
            radios = np.tile(np.arange(air.radios, dtype=np.int32), air.users)[:, None]
            sums = covariance.outer_sums(fits.channels.reshape(-1, air.channels), rows, weights, radios, air.antennas)
            self._users = kept * self._users + sums.reshape(self._users.shape)
            self._noise = kept * self._noise + weights @ fits.noise[blocks]
            self._weight = kept * self._weight + float(weights.sum())
        share = 1 / max(self._weight, 1)
        return RadioCovariances(fits.span, self._users * share, self._noise * share, self._weight)
