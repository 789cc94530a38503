"""Means over draws, with confidence intervals."""

import dataclasses
import math
import statistics
from collections.abc import Sequence

import numpy as np

CONFIDENCE = 0.95
FEWEST_DRAWS = 6  # with fewer, even their whole range holds the mean too seldom
_RESAMPLES = 10_000


@dataclasses.dataclass(frozen=True)
class Estimate:
    """None stands for what the draws cannot tell."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None


def estimate(draws: Sequence[float]) -> Estimate:
    """A percentile bootstrap, which stays within the range of the draws, and so never goes below zero errors."""
    from scipy.special import stdtrit  # slow to import, and no other command needs it

    count = len(draws)
    if count < 2:
        return Estimate(*draws)
    sample = np.array(draws)
    mean = float(sample.mean().clip(sample.min(), sample.max()))
    means = sample[np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))].mean(axis=1)
    # With few draws the plain percentiles are too narrow. These give Student's interval where draws are Gaussian.
    tail = statistics.NormalDist().cdf(math.sqrt(count / (count - 1)) * stdtrit(count - 1, (1 - CONFIDENCE) / 2))
    low, high = np.quantile(means, [tail, 1 - tail]).clip(sample.min(), sample.max())
    return Estimate(mean, min(float(low), mean), max(float(high), mean))


def estimate_error_rate(draws: Sequence[float]) -> Estimate:
    """Draws without any error do not show that the rate is zero, so they give no upper end."""
    return Estimate(0.0, 0.0) if draws and not any(draws) else estimate(draws)


def estimate_decibels(draws: Sequence[float]) -> Estimate:
    """Averages the ratios themselves, as the scorer does over users."""
    ratios = dataclasses.astuple(estimate([10 ** (draw / 10) for draw in draws]))
    return Estimate(*(None if ratio is None else 10 * math.log10(ratio) for ratio in ratios))
