"""Unbiased MMSE combiners from the full-size matrix, and their use."""

import numpy as np
from scipy.linalg import block_diag

from .clusters import selection


def mmse_weights(channels, clusters, group_of, whitening, others_weight):
    """w = D⁻¹ h / (hᴴ D⁻¹ h) with D = Z + others_weight Σ h hᴴ over the other users; the variance is wᴴ D w."""
    blocks, users, size = channels.shape
    picks = [selection(cluster, size // len(cluster), clusters.max() + 1) for cluster in clusters]
    everywhere = np.stack([channels[:, user] @ picks[user] for user in range(users)], axis=2)
    weights, variance = np.empty((blocks, size, users), complex), np.empty((blocks, users))
    for user in range(users):
        factor = block_diag(*whitening[group_of[user]].astype(complex))
        heard = picks[user] @ everywhere
        own, others = heard[:, :, [user]], np.delete(heard, user, axis=2)
        disturbance = np.linalg.inv(factor.conj().T @ factor) + others_weight * others @ others.conj().mT
        direction = np.linalg.solve(disturbance, own)
        sinr = (own.conj().mT @ direction).real[:, 0]
        weights[:, :, user], variance[:, user] = direction[:, :, 0] / sinr, 1 / sinr[:, 0]
    return weights, variance


def combine(blocks, weights, clusters, antennas):
    """x[t, k] = w_kᴴ y_t, from blocks [block, sample, channel] and weights [block, cluster antenna, user]."""
    radios = blocks.shape[2] // antennas
    spread = [weights[:, :, user] @ selection(cluster, antennas, radios) for user, cluster in enumerate(clusters)]
    return blocks @ np.stack(spread, axis=2).conj()
