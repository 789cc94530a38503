"""From symbol estimates to what a user's decoder takes."""

from typing import Literal

import numpy as np

from rxpipe import Block, setting

from ..kernels import demap
from ..kernels.compiler import load_kernels
from ..messages import Bits, Estimates
from .axis import levels_of


class Demapper(Block):
    """Turns estimates into log-likelihood ratios ln(P(0) / P(1)), or into bits."""

    method: Literal["exact", "max-log"] = setting("exact", "Sum over all points, or take the nearest for 0 and for 1.")
    limit: float = setting(32.0, "The largest magnitude of a ratio.", above=0, most=demap.LARGEST_LIMIT)
    hard: bool = setting(False, "Give bits in place of ratios: 1 where the ratio is negative.")

    inputs = {"estimates": Estimates}
    outputs = {"bits": Bits}
    splits = True

    def prepare(self) -> None:
        load_kernels(demap.KERNELS)
        self._levels = levels_of(self.air.modulation)

    def process(self, estimates: Estimates) -> Bits:
        frames, positions, length, users = estimates.symbols.shape
        symbols = np.ascontiguousarray(estimates.symbols, np.complex64).reshape(-1, length, users)
        variance = np.ascontiguousarray(estimates.variance, np.float32).reshape(-1, users)
        ratios = demap.log_likelihood_ratios(symbols, variance, self._levels, self.method == "exact", self.limit)
        values = (ratios < 0).view(np.uint8) if self.hard else ratios
        return Bits(estimates.span, values.reshape(frames, positions, users, -1), estimates.variance)
