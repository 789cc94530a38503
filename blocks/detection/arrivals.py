"""Notices a user who is suddenly far stronger than it has been, in the very frame in which it happens."""

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from ..training import allocation_of
from .path_gains import PathGains

_LEAST_RATIO = 4.0
_SURPRISE = 12.0  # about the log likelihood ratio; a frame of few blocks must exceed its usual power by far more


class Arrivals:
    """A receiver that expects a user to be weak takes its signal for noise, and fails on the other users too."""

    def __init__(self, air: Air) -> None:
        allocation, self._air = allocation_of(air), air
        self._bins, self._energies = allocation.pilot_bins, allocation.energy_at_pilots()
        self._own = self._energies.diagonal()[:, None]
        self._ratio = _LEAST_RATIO + _SURPRISE / air.frame_blocks

    def pilot_powers(self, frames: Array) -> Array:
        """Per antenna, [frame, user, radio], of bins [frame, position, bin, channel]."""
        air = self._air
        parts = frames.take(self._bins, axis=2).view(np.float32)
        with np.errstate(all="ignore"):
            powers = np.square(parts, out=parts).sum(axis=1).reshape(len(frames), air.users, air.radios, -1).sum(axis=3)
        return np.where(np.isfinite(powers), powers, 0) / (air.frame_blocks * air.antennas)

    def surprises(self, powers: Array, known: PathGains) -> Array:
        """The gains that would explain the powers, for users that some radio hears far above what is known; else 0."""
        usual = self._energies @ known.gains + known.noise
        return np.where((powers > self._ratio * usual).any(axis=2, keepdims=True), powers / self._own, 0)
