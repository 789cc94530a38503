"""Which radios serve which user. Clusters are laid out as `messages` says."""

from typing import Literal

import numpy as np

from rxpipe import Air, UsageError

from ..kernels.arrays import Array
from ..saved import require

Serving = Literal["all"] | int | list[list[int]]
SERVING_DOC = 'The radios that serve a user: "all", how many of the strongest, or a list of radios for each user.'


def listed_clusters(serving: Serving, air: Air) -> Array:
    """The clusters that `serving` states. A number gives the first radios, which only shows the shape."""
    if isinstance(serving, list):
        _check_lists(serving, air)
        clusters = np.full((air.users, max(map(len, serving))), -1, np.int32)
        for cluster, radios in zip(clusters, serving, strict=True):
            cluster[: len(radios)] = sorted(radios)
        return clusters
    count = air.radios if serving == "all" else serving
    if not 1 <= count <= air.radios:
        raise UsageError(f'serving is {count}, but there are {air.radios} radios. Give 1 to {air.radios}, or "all".')
    return np.tile(np.arange(count, dtype=np.int32), (air.users, 1))


def strongest_clusters(gains: Array, count: int) -> Array:
    """Each user's `count` largest of gains [user, radio]."""
    return np.sort(np.argsort(-gains, axis=1, kind="stable")[:, :count], axis=1).astype(np.int32)


def serves_of(clusters: Array, radios: int) -> Array:
    """bool [user, radio]"""
    return np.asarray((clusters[:, :, None] == np.arange(radios)).any(axis=1))


def require_clusters(clusters: Array, air: Air) -> None:
    """For those from a file, since kernels index by them unchecked."""
    require(clusters.dtype == np.int32 and clusters.ndim == 2 and len(clusters) == air.users, "clusters")
    require(1 <= clusters.shape[1] <= air.radios, "clusters")
    require((clusters >= -1) & (clusters < air.radios) & (clusters[:, :1] >= 0), "clusters")
    before, after = clusters[:, :-1], clusters[:, 1:]
    require((after == -1) | ((after > before) & (before >= 0)), "clusters")


def distinct_clusters(clusters: Array) -> tuple[Array, Array]:
    """The different clusters, and which of them each user has."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(cluster.tobytes(), len(numbers)) for cluster in clusters])
    distinct = np.empty((len(numbers), clusters.shape[1]), np.int32)
    distinct[which] = clusters
    return distinct, which


def radio_blocks(matrices: Array, antennas: int) -> Array:
    """The diagonal blocks [user, place, antenna, antenna] of contiguous matrices over clusters, as a view."""
    users, size, _ = matrices.shape
    return np.einsum("kpipj->kpij", matrices.reshape(users, size // antennas, antennas, size // antennas, antennas))


def block_diagonal(blocks: Array) -> Array:
    """The matrices over clusters that have these diagonal blocks and are zero elsewhere."""
    users, places, antennas, _ = blocks.shape
    matrices = np.zeros((users, places * antennas, places * antennas), blocks.dtype)
    radio_blocks(matrices, antennas)[:] = blocks
    return matrices


def sum_at_radios(matrices: Array, clusters: Array, air: Air) -> Array:
    """For each radio, the sum of its diagonal blocks over the users that it serves."""
    totals = np.zeros((air.radios + 1, air.antennas, air.antennas), matrices.dtype)  # the last takes radio -1
    for cluster, blocks in zip(clusters, radio_blocks(matrices, air.antennas), strict=True):
        totals[cluster] += blocks
    return totals[:-1]


def _check_lists(serving: list[list[int]], air: Air) -> None:
    if len(serving) != air.users:
        raise UsageError(f"serving has {len(serving)} lists, but there are {air.users} users. Give one for each.")
    for user, radios in enumerate(serving):
        if not radios or len(set(radios)) < len(radios) or not all(0 <= radio < air.radios for radio in radios):
            raise UsageError(
                f"serving gives user {user} the radios {radios}. "
                f"List one or more different radios from 0 to {air.radios - 1}."
            )
