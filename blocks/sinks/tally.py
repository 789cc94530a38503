"""Sums over the later half of a stream whose length is not known."""

import numpy as np

from ..kernels.arrays import Array

_BINS = 256


class Tally:
    """Arrays are added into a fixed number of bins, which merge in pairs when they run out."""

    def __init__(self, *shape: int) -> None:
        self.count = 0
        self._bins = np.zeros((_BINS, *shape))
        self._width = 1

    def add(self, values: Array) -> None:
        if self.count == _BINS * self._width:
            self._bins[: _BINS // 2] = self._bins[0::2] + self._bins[1::2]
            self._bins[_BINS // 2 :] = 0
            self._width *= 2
        self._bins[self.count // self._width] += values
        self.count += 1

    def later_half(self) -> tuple[int, Array]:
        """How many arrays are left out (at most half, and within 2 % of it in a long stream), and the others' sum."""
        skipped = self.count // 2 // self._width
        return skipped * self._width, self._bins[skipped:].sum(axis=0)
