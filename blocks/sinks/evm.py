"""The quality of estimates whose data is not known."""

import math
from typing import Any

import numpy as np

from rxpipe import Block

from ..detection.axis import axis_of
from ..messages import Estimates


class Evm(Block):
    """Reports each user's EVM against the nearest constellation point, and the error that the receiver states.

    Both are relative to the constellation's mean power. Nothing is rescaled or turned to fit, and only blocks of
    infinite variance are left out.
    """

    inputs = {"estimates": Estimates}

    def prepare(self) -> None:
        self._axis = axis_of(self.air.modulation)
        self._measured, self._stated, self._blocks = np.zeros((3, self.air.users))

    def process(self, estimates: Estimates) -> None:
        side, step = self._axis
        known = np.isfinite(estimates.variance)
        places = np.stack([estimates.symbols.real, estimates.symbols.imag]).astype(float) / step + (side - 1) / 2
        errors = np.sum((places - np.clip(places.round(), 0, side - 1)) ** 2, axis=0).mean(axis=2) * step**2
        self._measured += errors.sum(axis=(0, 1), where=known)
        self._stated += estimates.variance.sum(axis=(0, 1), where=known)
        self._blocks += known.sum(axis=(0, 1))

    def report(self) -> dict[str, Any]:
        return {
            key: [_decibels(total / n) if n else None for total, n in zip(totals, self._blocks, strict=True)]
            for key, totals in (("evm_db", self._measured), ("stated_error_db", self._stated))
        }


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-20))
