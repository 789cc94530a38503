"""Covariance fits and estimators on a radio's few dimensions. As in `estimation.models`, a part is of τ R, not R."""

import math
from typing import NamedTuple

import numpy as np

from ..estimation.models import fit_radio
from ..kernels.arrays import Array
from ..kernels.matrices import Stack, whitener
from .moments import Observed


class Estimators(NamedTuple):
    """ĥ = offset + matrix y, for the signed vector y of a user's own pilot. The first axis is the user."""

    matrices: Array
    offsets: Array
    errors: Array  # the error's covariance on the radio's own antennas
    covariances: Array  # the channel's second moment there


def adjoint(matrices: Array) -> Array:
    return matrices.conj().mT


def inverse(positive_definite: Array) -> Array:
    factor = whitener(positive_definite)
    return np.asarray(adjoint(factor) @ factor)


def strongest_directions(own: Array, rest: Array, rank: int) -> tuple[Array, Array]:
    """The `rank` smallest s with rest x = s own x, and their x [user, entry, rank], with Xᴴ own X = I."""
    factor = whitener(own)
    values, vectors = np.linalg.eigh(factor @ rest @ adjoint(factor))
    return values[:, :rank], adjoint(factor) @ vectors[:, :, :rank]


def outer(basis: Array, weights: Array) -> Array:
    return np.asarray(basis * weights[:, None] @ adjoint(basis))


def radio_part(own_inverse: Array, rest: Array, rows: slice, rank: int, edge: Array) -> Array:
    """`fit_radio` for plain matrices, with an edge [user, 1] for each."""
    edges = Stack.of(edge[:, :, None]).data[:, :, 0, 0]
    return fit_radio(Stack.of(own_inverse), Stack.of(rest), rows, rank, edges)[0].array()


def mmse_estimators(parts: Array, others: Array, pilots: int, antennas: int) -> Estimators:
    own = slice(antennas)
    gain = parts @ inverse(parts + others)
    errors = (gain[:, own] @ others[:, :, own]) / pilots
    offsets = np.zeros(parts.shape[:2], complex)
    return Estimators(gain / math.sqrt(pilots), offsets, (errors + adjoint(errors)) / 2, parts[:, own, own] / pilots)


def local_estimators(seen: Observed) -> Estimators:
    antennas = seen.own.shape[1]
    parts = radio_part(inverse(seen.own), seen.others, slice(antennas), antennas, seen.edge(antennas))
    return mmse_estimators(parts, seen.others, seen.pilots, antennas)
