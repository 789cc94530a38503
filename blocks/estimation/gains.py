"""How strongly each radio hears each user, from despread pilots."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from ..saved import attributes, require, restore
from .serving import serves_of

GAIN_MEMORY = 10000  # blocks
LOYALTY = 1.2  # a serving radio's gain counts this many times, so that near ties do not flap
_SAVED = ("excess", "spread", "blocks")


class GainTracker:
    """A user's pilot holds more power than the average pilot, by its gain times one less than the pilot length."""

    def __init__(self, air: Air, memory: int) -> None:
        self._air, self._memory = air, memory
        self._excess = np.zeros((air.users, air.radios))
        self._spread = np.zeros(air.radios)
        self._blocks = 0
        self._lacking = np.zeros(air.radios)  # how many fewer blocks each radio's figures rest on

    def learn(self, vectors: Array, index: Array) -> None:
        """From vectors [block, pilot, channel] and each user's pilot [block, user]. Zeros are an absent radio."""
        air = self._air
        parts = vectors.view(np.float32).reshape(len(vectors), air.pilot_length, air.radios, -1)
        power = np.einsum("bpra,bpra->bpr", parts, parts).astype(np.float64)
        usable = np.isfinite(power).all(axis=(1, 2))
        power, index = power[usable], index[usable]
        if len(power) == 0:
            return
        deviation = (power - power.mean(axis=1, keepdims=True)).reshape(-1, air.radios)
        sent = (index[:, None] == np.arange(air.pilot_length)[:, None]).reshape(-1, air.users)
        heard = np.count_nonzero(power[:, 0], axis=0)
        blocks = np.minimum(self._blocks - self._lacking + heard, self._memory)
        self._blocks = min(self._blocks + len(power), self._memory)
        self._lacking = self._blocks - blocks
        share, count = np.minimum(heard / np.maximum(blocks, 1), 1), np.maximum(heard, 1)
        self._excess += share * (sent.T.astype(np.float64) @ deviation / count - self._excess)
        self._spread += share * ((deviation**2).sum(axis=0) / (count * air.pilot_length) - self._spread)

    def state(self) -> dict[str, Any]:
        return attributes(self, _SAVED)

    def load(self, state: Mapping[str, Array]) -> None:
        restore(self, _SAVED, state)
        require(self._spread >= 0, "spread")

    def estimates(self) -> tuple[Array, Array]:
        """Gains [user, radio] and their standard errors [radio], on a common scale."""
        return self._excess, np.sqrt(self._spread / np.maximum(self._blocks - self._lacking, 1))


def merits_of(gains: Array, errors: Array, clusters: Array | None) -> Array:
    """A radio joins a cluster only on a gain that chance cannot explain, as every change costs a rebuild."""
    if clusters is None:
        return gains / np.where(errors > 0, errors, 1)
    # The largest of this many chance gains is about this many standard errors.
    surely = gains - math.sqrt(2 * math.log(gains.size)) * errors
    serving = serves_of(clusters, len(errors))
    return np.where(serving, LOYALTY * np.maximum(gains, 0), np.where(surely > 0, surely, -1))
