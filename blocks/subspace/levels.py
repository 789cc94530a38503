"""Each radio's noise, and its gains from the users that it does not serve."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Air

from ..assignment import PILOT
from ..kernels.arrays import Array
from ..saved import attributes, require, restore

_SAVED = ("pilots", "noise", "frames", "excess", "visits")


class Levels:
    """Both come from a radio's quiet sounding resources: those on which none of its own users sends."""

    def __init__(self, air: Air, memory: int) -> None:
        self._memory, self._pilots = memory, np.full(air.users, -1)
        self._noise, self._frames = np.zeros(air.radios), np.zeros(air.radios)
        # [user, radio]: how much louder than usual a quiet resource is with that user on it, and how often it was.
        self._excess, self._visits = np.zeros((air.users, air.radios)), np.zeros((air.users, air.radios))

    def state(self) -> dict[str, Any]:
        return attributes(self, _SAVED)

    def load(self, state: Mapping[str, Array]) -> None:
        restore(self, _SAVED, state)
        for key in "noise", "frames", "visits":
            require(state[key] >= 0, key)

    def learn(self, powers: Array, usable: Array, resources: Array, assignment: Array, served: Array) -> None:
        """From powers [frame, resource, radio], resources [frame, user], and the users `served` [radio, pilot]."""
        self._visits[assignment[:, PILOT] != self._pilots] = 0
        self._pilots = assignment[:, PILOT].astype(np.int64)
        frames, radios = np.arange(len(powers))[:, None], np.arange(powers.shape[2])
        quiet = np.repeat(usable[:, None], powers.shape[1], axis=1)
        quiet[frames, resources[:, served[served >= 0]], np.nonzero(served >= 0)[0]] = False
        counts, powers = quiet.sum(axis=(0, 1)), np.where(quiet, powers, 0)

        ascending = np.sort(powers.reshape(-1, len(radios)).T.copy())
        medians = ascending[radios, -1 - counts // 2]
        self._frames = self._follow(self._noise, self._frames, medians * usable.sum(axis=0), usable.sum(axis=0))
        usual = powers.sum(axis=(0, 1), dtype=float) / np.maximum(counts, 1)
        visits = quiet[frames, resources].sum(axis=0)
        excess = powers[frames, resources].sum(axis=0, dtype=float) - visits * usual
        self._visits = self._follow(self._excess, self._visits, excess, visits)

    def _follow(self, means: Array, weights: Array, sums: Array, counts: Array) -> Array:
        """Moves the means, and gives their new weights."""
        weights = np.minimum(weights + counts, np.maximum(self._memory, counts))
        means += (sums - counts * means) / np.maximum(weights, 1)
        return weights

    def estimates(self) -> tuple[Array, Array]:
        """The noise [radio], which is 1 until a radio is heard, and the gains [radio, user]. Both are per antenna."""
        gains = np.where((self._pilots >= 0) & (self._visits.T > 0), np.maximum(self._excess.T, 0), 0)
        return np.where(self._noise > 0, self._noise, 1), gains
