"""Ergodic rates of linear combiners and precoders, and a measure of subspaces, after Götsch et al.

`own` [block, user] is the complex gain of a user's symbol, and `others` the power of all other users behind the same
vector. Both are relative to noise of power 1. Rates are in bits for each data sample, by user.
"""

import numpy as np

from .kernels.arrays import Array


def optimistic_rate(own: Array, others: Array) -> Array:
    """For a decoder that knows each block's gain and SINR."""
    return np.asarray(np.log2(1 + abs(own) ** 2 / (1 + others)).mean(axis=0))


def use_and_forget_rate(own: Array, others: Array) -> Array:
    """For a decoder that knows only the mean gain."""
    return np.asarray(np.log2(1 + abs(own.mean(axis=0)) ** 2 / (1 + others.mean(axis=0) + own.var(axis=0))))


def conditional_rate(own: Array, others: Array, samples: int, pilot_energy: float, seed: int = 0) -> Array:
    """For a decoder that estimates the gain from one of a block's `samples`. `seed` draws the noise on that pilot."""
    if not 0 <= pilot_energy < samples or samples < 2:
        raise ValueError(f"a block of {samples} samples cannot spend an energy of {pilot_energy:g} on one of them")
    mean, spread, disturbance = own.mean(axis=0), own.var(axis=0), 1 + others.mean(axis=0)
    noise = np.random.default_rng(seed).standard_normal((*own.shape, 2)).view(complex)[..., 0]
    innovation = np.sqrt(pilot_energy) * (own - mean) + np.sqrt(disturbance / 2) * noise
    trust = spread / (spread * pilot_energy + disturbance)
    estimate, data_energy = mean + trust * np.sqrt(pilot_energy) * innovation, (samples - pilot_energy) / (samples - 1)
    sinr = data_energy * abs(estimate) ** 2 / (disturbance * (1 + data_energy * trust))
    return np.asarray((1 - 1 / samples) * np.log2(1 + sinr).mean(axis=0))


def power_efficiency(projector: Array, covariance: Array) -> Array:
    """tr(R R̂) / tr(R R), where R̂ spreads R's power evenly over the subspace. Both are [..., antenna, antenna].

    It does not punish a rank that is too low, and may exceed 1: judge a receiver by its rates.
    """

    def trace(one: Array, other: Array) -> Array:
        return np.asarray(np.einsum("...ij,...ji->...", one, other).real)

    power = np.einsum("...ii->...", covariance).real
    return np.asarray(
        power * trace(covariance, projector) / trace(projector, projector) / trace(covariance, covariance)
    )
