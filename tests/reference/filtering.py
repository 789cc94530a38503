"""Channel estimation by fixed filters: h = sign · E y."""

import numpy as np

from .clusters import selection


def apply_filters(matrices, clusters, antennas, vectors, picks, gains):
    """[block, user, cluster antenna] from despread pilots [block, pilot, channel]."""
    estimates = []
    for user, (matrix, cluster) in enumerate(zip(matrices, clusters, strict=True)):
        own = vectors[np.arange(len(vectors)), picks[:, user]]
        pick = selection(cluster, antennas, vectors.shape[2] // antennas)
        estimates.append(gains[:, user, None] * (own @ (matrix @ pick).T))
    return np.stack(estimates, axis=1)
