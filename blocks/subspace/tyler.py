"""Subspaces from streaming Tyler estimates, cut at the noise floor."""

import numpy as np

from ..kernels import tyler
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels

_OVER_FLOOR = 2.0  # a cut below the peak instead would leave a strong user's fringe as unknown interference
_LEAST_SHARE = 1e-8  # of an inverse's largest eigenvalue; without noise, or with a dead antenna, it has no bound


class Tyler:
    """One estimate for each radio and pilot, which `slots` pick by a mask. `learnt` holds the inverse shapes."""

    def __init__(self, shape: tuple[int, int, int], memory: int) -> None:
        load_kernels(tyler.KERNELS)
        self._memory, self._identity = memory, np.eye(shape[2], dtype=complex)
        self.learnt = np.tile(self._identity, (*shape[:2], 1, 1))

    def forget(self, slots: Array) -> None:
        self.learnt[slots] = self._identity

    def add(self, slots: Array, samples: Array, seen: Array) -> None:
        """Samples [slot, frame, antenna], after `seen` [slot] earlier ones."""
        ages = seen[:, None] + np.arange(samples.shape[1]) + 2 * samples.shape[2] + 1
        self.learnt[slots] = tyler.updated(self.learnt[slots], samples, 2 / np.minimum(ages, self._memory))

    def bases(self, slots: Array) -> Array:
        """[slot, antenna, antenna]: orthonormal columns, and zeros in the others."""
        self.forget(~np.isfinite(self.learnt).all(axis=(2, 3)))
        inverse, vectors = np.linalg.eigh(self.learnt[slots])
        if (inverse < (least := _LEAST_SHARE * abs(inverse).max(axis=1, keepdims=True))).any():
            inverse = np.maximum(inverse, least)
            self.learnt[slots] = vectors * inverse[:, None] @ vectors.conj().mT
        kept = _OVER_FLOOR * inverse < 1 / np.median(1 / inverse, axis=1, keepdims=True)
        # Where nothing stands out, the channel is below the noise or fills the array, and a cut could only harm.
        return np.asarray(vectors * (kept | ~kept.any(axis=1, keepdims=True))[:, None])
