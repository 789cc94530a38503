"""Joins what the radios have estimated on their own."""

import numpy as np

from rxpipe import Block

from ..messages import Estimates, LocalEstimates
from .matching import MeasuredEstimates


class Fusion(Block):
    """Divides the radios' summed numerators by their summed weights."""

    inputs = {"local": LocalEstimates}
    outputs = {"estimates": Estimates}
    gathers = ("local",)

    def prepare(self) -> None:
        self._estimates = MeasuredEstimates(self.air)

    def process(self, local: tuple[LocalEstimates, ...]) -> Estimates:
        air, span = self.air, local[0].span
        symbols = np.zeros((span.count, air.frame_blocks, air.data_samples, air.users), np.complex64)
        weights = np.zeros((span.count, air.frame_blocks, air.users), np.float32)
        with np.errstate(all="ignore"):  # what is not finite leaves as unknown
            for radio in local:
                users = slice(None) if len(radio.users) == air.users else radio.users
                symbols[..., users] += radio.numerators
                weights[..., users] += radio.weights
            symbols *= (1 / weights)[:, :, None]
        return self._estimates(span, symbols.reshape(-1, air.data_samples, air.users))
