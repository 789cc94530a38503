"""Channels by way of reflecting surfaces, drawn element by element."""

import numpy as np
from scipy.linalg import block_diag


def white(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def scattering(rng, covariances, *count):
    """[*count, channel] with `covariances` [radio, antenna, antenna]."""
    root = block_diag(*np.linalg.cholesky(covariances))
    return np.tensordot(white(rng, *count, len(root)), root, (-1, 1))


def cascaded(rng, count, direct, scattered, incoming, incoming_variance, phases, outgoing, outgoing_scattered):
    """h + Σ E diag(φ) t as [count, user, channel]. Each of h, t and E is a line of sight plus scattering."""
    channels = direct + np.stack([scattering(rng, each, count) for each in scattered], axis=1)
    for surface, phi in enumerate(phases):
        deviation = np.sqrt(incoming_variance[surface])[:, None]
        t = incoming[surface] + deviation * white(rng, count, *incoming[surface].shape)
        e = outgoing[surface] + scattering(rng, outgoing_scattered[surface], count, len(phi))
        channels += (t * phi) @ e
    return channels * np.exp(2j * np.pi * rng.random((count, len(direct), 1)))
