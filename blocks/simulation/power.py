"""The link budget and fractional power control."""

import numpy as np

from ..kernels.arrays import Array
from .geometry import Geometry
from .scenario import Scenario


class PowerControl:
    """The level is set once, from the first gains [user, radio], so that no user's power follows another's moves."""

    def __init__(self, scenario: Scenario, geometry: Geometry, first_gains: Array, antennas: int) -> None:
        self._share = geometry.power_control
        self._weakest = first_gains.sum(axis=1).min()
        if scenario.snr_db is None:
            self._full_power = 10 ** (geometry.budget_db / 10)
        else:
            gains = self._controlled(first_gains)
            reference = {"strongest": gains.max(axis=1), "total": antennas * gains.sum(axis=1), "mean": gains.mean()}
            reference_db = float(np.median(10 * np.log10(reference[scenario.snr_reference])))
            self._full_power = 10 ** ((scenario.snr_db - reference_db) / 10)

    def snr(self, gains: Array) -> Array:
        """Per antenna, [user, radio]."""
        return self._full_power * self._controlled(gains)

    def sent(self, gains: Array) -> Array:
        """Each user's transmit power over the noise."""
        return self.snr(gains).sum(axis=1) / gains.sum(axis=1)

    def _controlled(self, gains: Array) -> Array:
        total = np.maximum(gains.sum(axis=1, keepdims=True), self._weakest)
        return gains * (self._weakest / total) ** self._share
