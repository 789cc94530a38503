"""The twin of the scoring kernel."""

import numpy as np


def score_blocks(estimates, labels, points):
    """SINR and wrong decisions [block, user], by a least-squares fit and a search for the nearest point."""
    estimates, points = estimates.astype(complex), points.astype(complex)
    sinr = np.empty((len(labels), labels.shape[2]))
    for block, user in np.ndindex(sinr.shape):
        sent, got = points[labels[block, :, user], None], estimates[block, :, user]
        fitted = sent @ np.linalg.lstsq(sent, got)[0]
        sinr[block, user] = np.mean(abs(fitted) ** 2) / max(np.mean(abs(got - fitted) ** 2), 1e-12)
    nearest = abs(estimates[..., None] - points).argmin(axis=-1)
    return sinr, (nearest != labels).sum(axis=1)


def wrong_bits(estimates, labels, points):
    return np.bitwise_count(abs(estimates[..., None] - points).argmin(axis=-1) ^ labels).sum(axis=1)
