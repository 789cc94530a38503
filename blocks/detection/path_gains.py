"""Learns every link's gain and every radio's noise from what the receiver for bins finds.

Both are fixed points of the likelihood, as in MacKay, "Bayesian Interpolation": gain = Σ power / Σ trust, and
noise = Σ residual / Σ freedom. Users with the same pilot bin and the same data bins cannot be told apart.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from ..kernels.bins import Evidence
from ..saved import attributes, require, restore
from ..training import Allocation

__all__ = ["Evidence", "PathGains"]

_LEAST_SNR = 0.03  # over a whole block; a weaker link would show nothing when its user returns
_LEAST_NOISE = 1e-10  # of a radio's signal
_FIRST_NOISE = 2.0  # times the weakest bin; from too low a guess, soft symbols lock on to noise
_HASTE = 3  # lesson n counts as n to this power, as the first ones rest on poor guesses
_SURPRISE = 8.0  # a log likelihood ratio that chance hardly reaches
_LEAST_RISE = 3.0  # fading that lasts for a whole lesson should not count as a change
_LEAST_FALL = 30.0  # a silent user's soft symbols fit some noise, and quick falls would let that feed on itself
_SUMS = ("total", "count", "lessons")


class _Ratio:
    """A fading mean of powers, as the ratio of two sums. An entry starts afresh when it has clearly jumped."""

    def __init__(self, shape: tuple[int, ...], antennas: int) -> None:
        self.value, self._antennas = np.ones(shape), antennas
        self._total, self._count, self._lessons = np.zeros((3, *shape))

    def restart(self, value: Array) -> None:
        self.value, self._lessons = value, np.zeros_like(value)

    def state(self, name: str) -> dict[str, Any]:
        return {name: self.value} | attributes(self, _SUMS, f"{name}_")

    def load(self, name: str, state: Mapping[str, Array]) -> None:
        restore(self, _SUMS, state, f"{name}_")
        self.value = state[name]
        require((self.value > 0) & (self._count >= 0) & (self._lessons >= 0), name)

    def add(self, total: Array, count: Array, kept: float, floor: Array) -> None:
        shown = count > 0
        ratio = np.maximum(total / np.where(shown, count, 1), floor) / self.value
        surprise = self._antennas * count * (ratio - 1 - np.log(ratio))
        jumped = (surprise > _SURPRISE) & ((ratio > _LEAST_RISE) | (ratio < 1 / _LEAST_FALL))
        lessons = np.where(jumped, 0, self._lessons)
        share = np.where(shown, kept * (lessons / (lessons + 1)) ** _HASTE, 1)
        self._total, self._count = share * self._total + total, share * self._count + count
        self._lessons = lessons + shown
        self.value = np.maximum(np.divide(self._total, self._count, out=self.value.copy(), where=shown), floor)


class PathGains:
    """`gains` [user, radio] and `noise` [radio] are powers per antenna, always finite and positive."""

    def __init__(self, air: Air, memory_blocks: int) -> None:
        self._air, self._memory = air, memory_blocks
        self._gains, self._noise = _Ratio((air.users, air.radios), air.antennas), _Ratio((air.radios,), air.antennas)

    @property
    def gains(self) -> Array:
        return self._gains.value

    @property
    def noise(self) -> Array:
        return self._noise.value

    def start(self, values: Array, allocation: Allocation) -> bool:
        """A rough guess from blocks [block, bin, channel]. False, with nothing changed, if none is of use."""
        air = self._air
        power = (abs(values.astype(np.complex128)) ** 2).reshape(*values.shape[:2], air.radios, air.antennas)
        energy = power.sum(axis=(1, 2, 3))
        usable = np.isfinite(energy) & (energy > 0)
        if not usable.any():
            return False
        power = power[usable].mean(axis=(0, 3))
        alive = power.any(axis=0)
        power[:, ~alive] = np.median(power[:, alive], axis=1, keepdims=True)
        noise = np.maximum(_FIRST_NOISE * power.min(axis=0), _LEAST_NOISE * power.mean(axis=0))
        gains = power[allocation.pilot_bins] / allocation.energy_at_pilots().sum(axis=1, keepdims=True)
        self._noise.restart(noise)
        self._gains.restart(np.maximum(gains, self._least_gains()))
        return True

    def state(self) -> dict[str, Any]:
        return self._gains.state("gains") | self._noise.state("noise")

    def load(self, state: Mapping[str, Array]) -> None:
        self._gains.load("gains", state)
        self._noise.load("noise", state)

    def raise_to(self, gains: Array) -> None:
        """Until the next lesson."""
        self._gains.value = np.maximum(self.gains, gains)

    def learn(self, evidence: Evidence) -> None:
        """Skips what is not finite, and radios that gave only zeros."""
        power, trust, residual, freedom = (part.astype(np.float64) for part in evidence)
        finite = np.isfinite(power).all(axis=1) & np.isfinite(trust).all(axis=1) & np.isfinite(residual)
        usable = finite & np.isfinite(freedom) & (power.any(axis=1) | (residual > 0))
        if not usable.any():
            return
        kept = math.exp(-np.count_nonzero(usable.any(axis=1)) / self._memory)
        power, trust = (part.sum(axis=0, where=usable[:, None]) for part in (power, trust))
        residual, freedom = (part.sum(axis=0, where=usable) for part in (residual, freedom))
        signal = power.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        self._noise.add(residual, freedom, kept, np.where(signal > 0, _LEAST_NOISE * signal, self.noise))
        self._gains.add(power, trust, kept, self._least_gains())

    def _least_gains(self) -> Array:
        return self.noise * (_LEAST_SNR / self._air.block_samples)
