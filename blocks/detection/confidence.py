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

# So many samples are measured for each level of an axis, since a denser constellation shows less in each; and at least
# a third of the block.
_SAMPLES_PER_LEVEL = 14

# A prediction is a mean over pilot collisions, of which a few are bad, so most blocks err by less. In dB, the error
# over the prediction is taken to follow Student's t distribution, whose tails let a clear measurement overrule it.
_USUAL_EXCESS_DB = -1.8
_SPREAD_DB = 2.2
_DEGREES_OF_FREEDOM = 8

# An error in the channel estimate scales all of a block's estimates alike, which moves the outer points far more
# than noise of the same power does. This is the usual share of that scaling in the error.
_SCALING_SHARE = 0.18

_LOG_STEP = 1 / 8  # between the natural logarithms of the variances that the table weighs


class Confidence:
    """Called with estimates [block, sample, user] and predicted variances [block, user]; gives variances like those.

    They are float32 and above zero, and infinite where the prediction or any of the block's estimates is not finite.
    `usual_excess_db` is the median of the true variance over the predicted one. An instance serves one thread.
    """

    def __init__(self, air: Air, usual_excess_db: float = _USUAL_EXCESS_DB) -> None:
        load_kernels(confidence.KERNELS)
        self._shape = (air.data_samples, air.users)
        side, step = axis_of(air.modulation)
        triples = min(max(air.data_samples - _SAMPLES_PER_LEVEL * side, 0) // 2, air.data_samples // 3)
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
    log_factors = np.arange(-5, 9, _LOG_STEP)
    wanted = np.log(confidence.DISTANCES)[:, None] + log_factors
    log_variances = np.arange(wanted.min(), wanted.max() + _LOG_STEP, _LOG_STEP)
    by_variance = _likelihood(side, samples, log_variances)
    likelihood = np.array([np.interp(at, log_variances, row) for at, row in zip(wanted, by_variance, strict=True)])

    excess_db = 10 / math.log(10) * (log_factors[:, None] - np.log(confidence.RATIOS))
    deviation = (excess_db - usual_excess_db) / _SPREAD_DB
    prior = (1 + deviation**2 / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + 1) / 2)
    return np.exp((likelihood * log_factors) @ prior / (likelihood @ prior)).astype(np.float32)


def _likelihood(side: int, samples: int, log_variances: Array) -> Array:
    """[distance, variance]. At each scaling, a block's mean squared distance is taken to have a gamma distribution."""
    coarse = np.arange(-6, 10, 0.25)
    distances = np.stack([np.log(confidence.DISTANCES), confidence.DISTANCES, np.ones_like(confidence.DISTANCES)], 1)
    likelihood = np.zeros((len(distances), len(log_variances)), np.float32)
    for scaling, weight in zip(*_normal_nodes(2.5, 9), strict=True):
        mean, spread = _distance_moments(side, np.exp(coarse), scaling)
        shapes = 1 / (spread / mean**2 / samples + _LOG_STEP**2 / 4)  # no peak may fall between two variances
        log_scales = [shape * math.log(shape) - math.lgamma(shape) for shape in shapes]
        log_share, shape, log_scale = (
            np.interp(log_variances, coarse, each) for each in (np.log(mean) - coarse, shapes, log_scales)
        )
        log_mean = log_variances + log_share
        log_density = distances @ [shape, -shape / np.exp(log_mean), log_scale - shape * log_mean + math.log(weight)]
        likelihood += np.exp(np.maximum(log_density.astype(np.float32), -80))
    return likelihood


def _distance_moments(side: int, variances: Array, scaling: float) -> tuple[Array, Array]:
    """The mean and variance of one sample's squared distance, in a block scaled by so many standard deviations."""
    levels = np.arange(side // 2) + 0.5
    noises, weights = _normal_nodes(4.5, 256 // side + 33)
    share = _SCALING_SHARE * scaling**2 / (1 - _SCALING_SHARE + _SCALING_SHARE * scaling**2)
    gains = 1 + np.sign(scaling) * np.sqrt(share * variances / (2 * np.mean(levels**2)))
    deviations = np.sqrt((1 - share) * variances / 2)
    place = abs(np.outer(gains, levels)[..., None] + deviations[:, None, None] * noises) - 0.5
    squares = (place - np.minimum(np.rint(place), side // 2 - 1)) ** 2
    first, second = ((each @ weights).mean(axis=1) for each in (squares, squares**2))
    return 2 * first, 2 * (second - first**2)  # a sample has two axes


def _normal_nodes(reach: float, count: int) -> tuple[Array, Array]:
    nodes = np.linspace(-reach, reach, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
