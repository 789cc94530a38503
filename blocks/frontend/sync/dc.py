"""Each antenna's DC offset."""

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array

_MEMORY_SECONDS = 1.0
_SURPRISE = 12.0  # the squared mean over its variance


class DcEstimate:
    """The mean of the windows' means. It stays zero while the subcarrier at DC could explain it."""

    def __init__(self, air: Air) -> None:
        self._size, self._memory = air.fft_size or 0, _MEMORY_SECONDS * air.slot_rate
        self.offsets, self._sum = np.zeros((2, air.channels), complex)
        self._energy, self.count = np.zeros(air.channels), 0.0
        self._lacking = np.zeros(air.channels)  # how much less than `count` each antenna's sums rest on
        self._pending: list[Array] = []

    @property
    def learnt(self) -> Array | None:
        return self.offsets if self.count else None

    def add(self, sums: Array) -> None:
        """Windows' sums [window, channel]; not finite where an antenna was absent."""
        self._pending.append(sums)

    def update(self) -> None:
        if not self._pending:
            return
        means, self._pending = np.concatenate(self._pending, dtype=complex) / self._size, []
        heard = np.isfinite(means)
        means[~heard], fresh = 0, heard.sum(axis=0)
        fading = np.exp(-fresh / self._memory)
        counts = fading * (self.count - self._lacking) + fresh
        self.count = float(counts.max())
        self._lacking, counts = self.count - counts, np.maximum(counts, 1)
        self._sum = fading * self._sum + means.sum(axis=0)
        self._energy = fading * self._energy + np.vecdot(means.T, means.T).real
        mean = self._sum / counts
        variance = self._energy / counts - abs(mean) ** 2
        self.offsets = np.where(abs(mean) ** 2 * (counts - 1) > _SURPRISE * variance, mean, 0)
