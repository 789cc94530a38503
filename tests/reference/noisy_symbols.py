"""Seeded estimates of a known error variance."""

import numpy as np

from reference.kernel_cases import gaussian
from rxpipe.blocks.modulation import constellation


def noisy_symbols(rng, modulation, length, variance):
    """Estimates and their labels, both [block, sample, user], for variances [block, user]."""
    points, (blocks, users) = constellation(modulation), variance.shape
    labels = rng.integers(len(points), size=(blocks, length, users))
    errors = gaussian(rng, *labels.shape) * np.sqrt(variance[:, None] / 2)
    return (points[labels] + errors).astype(np.complex64), labels


def variances(rng, lowest_db, highest_db, *shape):
    return (10 ** (rng.uniform(lowest_db, highest_db, shape) / 10)).astype(np.float32)
