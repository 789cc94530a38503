"""Fits users' channel covariances R by generalized eigenvalue decompositions.

After Van Rompaey and Moonen, with one change of variables. The covariance of a user's own pilot is `own` = τ R +
`others`, and `others` is measured on the pilots that it does not use. So where `others` x = s `own` x, the user
holds the share 1 - s of the power along x. Everything here is τ R, not R.
"""

import math

import numpy as np

from ..kernels.arrays import Array
from ..kernels.matrices import Stack

_WARM_STEPS = 2


def noise_edge(size: int, blocks: float, pilots: int) -> float:
    """The smallest s that sampling noise alone gives in `size` dimensions; 1 with too few blocks to tell."""
    if blocks < 4 * size:
        return 1.0
    own = size / blocks
    others = own / (pilots - 1)
    return ((1 - others) / (1 + math.sqrt(own + others - own * others))) ** 2


def shares(values: Array, rank: int, edge: float | Array) -> Array:
    """1 - s for the `rank` smallest eigenvalues s below the edge, and 0 for the rest."""
    kept = values < edge
    if rank < values.shape[1]:
        kept &= values.argsort(axis=1).argsort(axis=1) < rank
    return np.where(kept, 1 - np.maximum(values, 0), 0)


def fit_radio(
    own_inverse: Stack, rest: Stack, place: slice, rank: int, edge: float | Array, guess: Stack | None = None
) -> tuple[Stack, Stack]:
    """What the user alone adds at one radio, and a `guess` for the next fit.

    It looks at that radio while it cancels all that the other radios predict of it.
    """
    factor = own_inverse[place, place].whitener().H
    view = own_inverse[:, place] @ factor
    values, rotation = (view.H @ (rest @ view)).eigh(guess)
    basis = factor @ rotation
    return basis.times_diagonal(shares(values, rank, edge)) @ basis.H, rotation


class LowRankPart:
    """The part of R that is coherent across radios. After the first fit it follows by subspace iteration."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._directions: Stack | None = None

    def fit(self, own: Stack, rest: Stack, edge: float) -> Stack:
        """`rest` is `others` plus the parts of τ R that are already explained."""
        if self._directions is None:
            self._directions = self._cold_start(own, rest)
        whitener, x = rest.whitener(), self._directions
        for _ in range(_WARM_STEPS):
            x = whitener.H @ (whitener @ (own @ x))
            x = x @ (x.H @ (own @ x)).whitener().H
        values, rotation = (x.H @ (rest @ x)).eigh()
        self._directions = x @ rotation
        basis = own @ self._directions
        return basis.times_diagonal(shares(values, self._rank, edge)) @ basis.H

    def _cold_start(self, own: Stack, rest: Stack) -> Stack:
        whitener = own.whitener()
        values, vectors = (whitener @ rest @ whitener.H).eigh()
        smallest = values.argsort(axis=1)[:, None, : self._rank, None]
        return whitener.H @ Stack(np.take_along_axis(vectors.data, smallest, axis=2), own.count)


class LocalParts:
    """The blocks of R on the diagonal, one for each radio, fitted in turn. Each fit starts from the last."""

    def __init__(self, rank: int, places: int, antennas: int) -> None:
        self._rank = rank
        self._places = [slice(place * antennas, (place + 1) * antennas) for place in range(places)]
        self._rotations: list[Stack | None] = [None] * places
        self._parts: list[Stack | None] = [None] * places

    def added_to(self, matrices: Stack) -> Stack:
        total = matrices[:, :]
        for place, part in zip(self._places, self._parts, strict=True):
            if part is not None:
                total[place, place] = total[place, place] + part
        return total

    def fit(self, own_inverse: Stack, rest: Stack, edge: float) -> None:
        """`rest` is `others` plus the low-rank part."""
        explained = self.added_to(rest)
        for number, place in enumerate(self._places):
            explained[place, place] = rest[place, place]
            part, rotation = fit_radio(own_inverse, explained, place, self._rank, edge, self._rotations[number])
            self._rotations[number], self._parts[number] = rotation, part
            explained[place, place] = rest[place, place] + part
