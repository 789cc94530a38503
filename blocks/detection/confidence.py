"""The error variance of each block and user, as the block's own estimates show it.

The squared distance to the nearest constellation point is the squared error while errors are small. Once they reach
other points it levels off, and it grows again when they carry estimates beyond the outer points. A table holds the
variance that a mean distance and a prediction together make likely, so the prediction counts where the distance says
little: on the level stretch, and in short blocks.
"""

import functools
import math

import numpy as np

from rxpipe import Air

from ..kernels import confidence
from ..kernels.arrays import Array, aligned, round_up
from ..kernels.compiler import load_kernels
from .axis import axis_of

_ENOUGH_SAMPLES = 56  # they measure a variance to 0.6 dB; a longer block has as few as a third of its samples measured

# A prediction is a mean over pilot collisions, of which a few are bad, so most blocks err by less. In dB, the error
# over the prediction is taken to follow Student's t distribution, whose tails let a clear measurement overrule it.
_USUAL_EXCESS_DB = -1.6
_SPREAD_DB = 2.2
_DEGREES_OF_FREEDOM = 8

# An error in the channel estimate scales all of a block's estimates alike, which moves the outer points far more
# than noise of the same power does. This is the usual share of that scaling in the error.
_SCALING_SHARE = 0.18


class Confidence:
    """Called with estimates [block, sample, user] and predicted variances [block, user]; gives variances like those.

    They are float32 and above zero, and infinite where the prediction or any of the block's estimates is not finite.
    `usual_excess_db` is the median of the true variance over the predicted one. An instance serves one thread.
    """

    def __init__(self, air: Air, usual_excess_db: float = _USUAL_EXCESS_DB) -> None:
        load_kernels(confidence.KERNELS)
        self._shape = (air.data_samples, air.users)
        triples = min(max(air.data_samples - _ENOUGH_SAMPLES, 0) // 2, air.data_samples // 3)
        side, step = axis_of(air.modulation)
        table = _factors(side, air.data_samples - 2 * triples, usual_excess_db)
        self._arguments = (triples, step, side, table, aligned((round_up(air.users, 8),), np.complex64))

    def __call__(self, symbols: Array, predicted: Array) -> Array:
        if symbols.shape[1:] != self._shape or symbols.shape[::2] != predicted.shape:
            raise ValueError(f"estimates {symbols.shape} and variances {predicted.shape} do not fit {self._shape}")
        variance = np.empty(predicted.shape, np.float32)
        confidence.error_variance(symbols, predicted, *self._arguments, variance)
        return variance


@functools.cache
def _factors(side: int, samples: int, usual_excess_db: float) -> Array:
    """The variance over the mean squared distance, [distance, ratio]: its geometric mean given both."""
    log_factors = np.arange(-5, 9, 1 / 16)
    log_distances = np.log(confidence.DISTANCES)[:, None]

    # The mean squared distance is taken to have a gamma distribution.
    log_variances, mean, shape = _distance_moments(side, samples)
    log_scale = [k * math.log(k) - math.lgamma(k) for k in shape]
    log_share, shape, log_scale = (
        np.interp(log_distances + log_factors, log_variances, each)
        for each in (np.log(mean) - log_variances, shape, log_scale)
    )
    log_over_mean = -log_factors - log_share
    log_likelihood = log_scale + shape * (log_over_mean - np.exp(log_over_mean))
    likelihood = np.exp(np.maximum(log_likelihood - log_likelihood.max(axis=1, keepdims=True), -100))

    excess_db = 10 / math.log(10) * (log_factors[:, None] - np.log(confidence.RATIOS))
    deviation = (excess_db - usual_excess_db) / _SPREAD_DB
    prior = (1 + deviation**2 / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + 1) / 2)
    return np.exp((likelihood * log_factors) @ prior / (likelihood @ prior)).astype(np.float32)


def _distance_moments(side: int, samples: int) -> tuple[Array, Array, Array]:
    """Logarithms of variances, and at each the mean and mean² / variance of a block's mean squared distance."""
    log_variances = np.arange(-6, 10, 0.25)
    variances = np.exp(log_variances)[:, None]
    scalings, scaling_weights = _normal_nodes(2.5, 9)
    noises, noise_weights = _normal_nodes(4.5, 256 // side + 33)
    levels = np.arange(side // 2) + 0.5

    share = _SCALING_SHARE * scalings**2 / (1 - _SCALING_SHARE + _SCALING_SHARE * scalings**2)
    gains = 1 + np.sign(scalings) * np.sqrt(share * variances / (2 * np.mean(levels**2)))
    deviations = np.sqrt((1 - share) * variances / 2)
    place = abs(gains[..., None, None] * levels[:, None] + deviations[..., None, None] * noises) - 0.5
    squares = (place - np.minimum(np.rint(place), side // 2 - 1)) ** 2
    first, second = ((each @ noise_weights).mean(axis=2) for each in (squares, squares**2))

    # A sample has two axes. The spread is that within a block plus that between blocks of different scalings.
    mean = 2 * first @ scaling_weights
    spread = (2 * (second - first**2) / samples + (2 * first - mean[:, None]) ** 2) @ scaling_weights
    return log_variances, mean, mean**2 / spread


def _normal_nodes(reach: float, count: int) -> tuple[Array, Array]:
    nodes = np.linspace(-reach, reach, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
