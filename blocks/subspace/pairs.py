"""The served pairs, radio by radio."""

import itertools

import numpy as np

from ..kernels.arrays import Array
from ..messages import PairChannels


def slices_of(pairs: PairChannels) -> list[slice]:
    """Each radio's pairs."""
    return [slice(*ends) for ends in itertools.pairwise(pairs.starts.tolist())]


def radios_of(pairs: PairChannels) -> Array:
    return np.repeat(np.arange(len(pairs.residual)), np.diff(pairs.starts))


def disturbances_of(pairs: PairChannels) -> Array:
    """Z [radio, antenna, antenna]: the covariance of all that the estimates do not explain."""
    return pairs.residual + np.array([pairs.errors[own].sum(axis=0) for own in slices_of(pairs)])


def gains_of(pairs: PairChannels) -> Array:
    return np.asarray(np.einsum("pii->p", pairs.covariances).real)


def by_cluster(pairs: PairChannels, rows: Array) -> tuple[Array, Array]:
    """Rows [block, pair, antenna] as complex64 [block, user, cluster antenna], and the clusters."""
    order, users = np.argsort(pairs.users, kind="stable"), len(pairs.ranked)
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(pairs.users[order], pairs.users[order])
    clusters = np.full((users, places.max(initial=0) + 1), -1, np.int32)
    vectors = np.zeros((len(rows), *clusters.shape, rows.shape[2]), np.complex64)
    vectors[:, pairs.users, places], clusters[pairs.users, places] = rows, radios_of(pairs)
    return vectors.reshape(len(rows), users, -1), clusters
