"""Weighted sums of outer products."""

import numpy as np

from .clusters import selection


def outer_sums(vectors, rows, weights, clusters, antennas):
    sums = []
    for chosen, cluster in zip(rows, clusters, strict=True):
        y = vectors[chosen] @ selection(cluster, antennas, vectors.shape[1] // antennas).T
        sums.append(np.einsum("t,ti,tj->ij", weights, y, y.conj()))
    return np.array(sums)
