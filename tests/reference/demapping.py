"""The twin of the demapping kernel."""

import numpy as np
from scipy.special import logsumexp


def bits_of(labels, count):
    """[block, user, sample × bits] of labels [block, sample, user], the highest bit first."""
    bits = labels.swapaxes(1, 2)[..., None] >> np.arange(count)[::-1] & 1
    return bits.reshape(*bits.shape[:2], -1)


def log_likelihood_ratios(symbols, variance, points, exact, limit):
    """ln Σ₀ exp(−|y − x|² / v) − ln Σ₁ of the same, over the points x of the plane whose bit is 0 and 1."""
    count, total = int(np.log2(len(points))), logsumexp if exact else np.max
    scores = -(abs(symbols.astype(complex)[..., None] - points) ** 2) / variance[:, None, :, None]
    ones = [np.arange(len(points)) >> bit & 1 == 1 for bit in reversed(range(count))]
    ratios = np.stack([total(scores[..., ~one], axis=-1) - total(scores[..., one], axis=-1) for one in ones], axis=-1)
    return np.clip(ratios, -limit, limit).swapaxes(1, 2).reshape(*variance.shape, -1)
