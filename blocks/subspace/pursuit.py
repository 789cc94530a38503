"""Subspaces as Götsch et al. find them: outlier pursuit, a cut at the largest gap, and the nearest DFT beams.

The pursuit is that of Xu, Caramanis and Sanghavi, "Robust PCA via Outlier Pursuit".
"""

import numpy as np

from ..kernels.arrays import Array

_OVER_VANISHING = 1.2  # times the weight at which the low-rank part would be zero
_TOLERANCE, _MOST_PASSES = 1e-3, 100
_TINY = 1e-30


class Pursuit:
    """As `Tyler`. `learnt` holds windows [radio, pilot, antenna, frame], with zeros where there are no samples."""

    def __init__(self, shape: tuple[int, int, int], memory: int, weight: float | None, beams: bool) -> None:
        self._weight, self._beams = weight, beams
        self.learnt = np.zeros((*shape, memory), np.complex64)

    def forget(self, slots: Array) -> None:
        self.learnt[slots] = 0

    def add(self, slots: Array, samples: Array, seen: Array) -> None:
        joined = np.concatenate([self.learnt[slots], samples.mT], axis=2)
        self.learnt[slots] = joined[:, :, samples.shape[1] :]

    def bases(self, slots: Array) -> Array:
        powers, vectors = np.linalg.eigh(_gram(low_rank_part(self.learnt[slots].astype(complex), self._weight)))
        singular, vectors = np.sqrt(np.maximum(powers[:, ::-1], 0)), vectors[:, :, ::-1]
        size = singular.shape[1]
        ranks = np.where(singular[:, 0] > 0, (-np.diff(singular, append=0)).argmax(axis=1) + 1, size)
        kept = (np.arange(size) < ranks[:, None])[:, None]
        if not self._beams:
            return np.asarray(vectors * kept)
        beams = np.fft.fft(np.eye(size), norm="ortho")
        nearest = np.argsort(-np.linalg.norm(beams.conj().T @ (vectors * kept), axis=2), kind="stable")
        return np.asarray(beams.T[nearest].mT * kept)


def low_rank_part(windows: Array, weight: float | None) -> Array:
    """The L of L + O = Y with the least ‖L‖* + weight Σ ‖O's columns‖, for each window Y [antenna, frame].

    Y is scaled to a median column of 1. Without a `weight`, each gets one just above that at which L vanishes.
    """
    lengths = np.linalg.norm(windows, axis=1, keepdims=True)
    filled = np.count_nonzero(lengths, axis=2, keepdims=True)
    medians = np.take_along_axis(np.sort(lengths), lengths.shape[2] - 1 - filled // 2, axis=2)
    given = windows / np.where(medians > 0, medians, 1)
    top = np.sqrt(np.linalg.eigvalsh(_gram(windows / np.where(lengths > 0, lengths, 1)))[:, -1])
    weights = _OVER_VANISHING / np.maximum(top, 1) if weight is None else np.full(len(windows), weight)
    result, open_ones = np.zeros_like(given), np.arange(len(given))
    low, dual = np.zeros_like(given), np.zeros_like(given)
    for _ in range(_MOST_PASSES):
        # The outliers go first and the penalty stays at the weight: the usual order stalls far from the optimum.
        rest = given - low + dual
        outliers = rest * np.maximum(1 - 1 / (np.linalg.norm(rest, axis=1, keepdims=True) + _TINY), 0)
        rest = given - outliers + dual
        powers, vectors = np.linalg.eigh(_gram(rest))
        shrunk = np.maximum(1 - 1 / (weights[open_ones, None] * np.sqrt(np.maximum(powers, _TINY))), 0)
        before, low = low, vectors * shrunk[:, None] @ vectors.conj().mT @ rest
        dual += (gap := given - low - outliers)
        result[open_ones] = low
        unsettled = np.maximum(*(np.linalg.norm(each, axis=(1, 2)) for each in (gap, low - before)))
        going = unsettled > _TOLERANCE * np.sqrt(filled[open_ones, 0, 0])
        if not going.any():
            break
        open_ones, given, low, dual = (each[going] for each in (open_ones, given, low, dual))
    return result


def _gram(matrices: Array) -> Array:
    return np.asarray(matrices @ matrices.conj().mT)
