"""Subspaces from streaming Tyler estimates, cut at the noise floor."""

import numpy as np

from ..kernels import tyler
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels

_OVER_FLOOR = 2.0  # a cut below the peak instead would leave a strong user's fringe as unknown interference
_LEAST_SHARE = 1e-8  # of an inverse's largest eigenvalue; without noise, or with a dead antenna, it has no bound


class Tyler:
    """One estimate for each pilot. `learnt` holds the inverse shapes."""

    def __init__(self, pilots: int, antennas: int, memory: int) -> None:
        load_kernels(tyler.KERNELS)
        self._memory, self._identity = memory, np.eye(antennas, dtype=complex)
        self.learnt = np.tile(self._identity, (pilots, 1, 1))

    def forget(self, pilots: Array) -> None:
        self.learnt[pilots] = self._identity

    def add(self, pilots: Array, samples: Array, seen: Array) -> None:
        """Samples [listed pilot, frame, antenna], after `seen` [listed pilot] earlier ones."""
        ages = seen[:, None] + np.arange(samples.shape[1]) + 2 * samples.shape[2] + 1
        self.learnt[pilots] = tyler.updated(self.learnt[pilots], samples, 2 / np.minimum(ages, self._memory))

    def bases(self, pilots: Array) -> Array:
        """[listed pilot, antenna, antenna]: orthonormal columns, and zeros in the others."""
        self.forget(~np.isfinite(self.learnt).all(axis=(1, 2)))
        inverse, vectors = np.linalg.eigh(self.learnt[pilots])
        if (inverse < (least := _LEAST_SHARE * abs(inverse).max(axis=1, keepdims=True))).any():
            inverse = np.maximum(inverse, least)
            self.learnt[pilots] = vectors * inverse[:, None] @ vectors.conj().mT
        kept = _OVER_FLOOR * inverse < 1 / np.median(1 / inverse, axis=1, keepdims=True)
        # Where nothing stands out, the channel is below the noise or fills the array, and a cut could only harm.
        return np.asarray(vectors * (kept | ~kept.any(axis=1, keepdims=True))[:, None])
