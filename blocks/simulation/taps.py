"""Echoes: a tapped delay line, which makes the channel vary over the band."""

import numpy as np

from ..kernels.arrays import Array
from .channels import Fading
from .draws import Draws
from .scenario import Scenario


class DelayLine:
    """H(n) = Σ g_p exp(-2πi n τ_p / subcarriers). The taps g_p are a sample apart, and new in every frame."""

    def __init__(self, scenario: Scenario, taps: int, subcarriers: int) -> None:
        profile = np.exp(-np.arange(taps) / scenario.tap_decay)
        delays = scenario.tap_offset + np.arange(taps)
        turns = np.exp(-2j * np.pi * np.arange(subcarriers)[:, None] * delays / subcarriers)
        self._turns = turns.astype(np.complex64)
        self._ray = (np.arange(taps) == 0).astype(np.float32)
        # Dropping what float32 cannot feel keeps slow subnormal numbers out of the sums.
        self._scattering = np.sqrt(np.where(profile > 1e-20, profile / profile.sum(), 0)).astype(np.float32)

    def channels(self, fading: Fading, draws: Draws, frames: Array) -> Array:
        """Complex64 [frame × subcarrier, user, channel] for the frames with these numbers."""
        taps = fading.channels(draws, frames, len(self._ray), (self._ray, self._scattering))
        return (self._turns @ taps.reshape(len(frames), len(self._ray), -1)).reshape(-1, *taps.shape[1:])
