"""Soft symbols: the posterior mean and variance of a square constellation's points, axis by axis."""

from typing import Any

from .compiler import inline
from .vector import ROUNDER, fma, if_greater, maximum

_LEAST_SHARPNESS = 1.5  # below it, levels beyond the nearest three would count


@inline
def _exp(x: Any) -> Any:
    """For x ≤ 0, to within 0.001. It ends at 3e-8, well clear of slow denormal numbers."""
    y = maximum(x * (1 / 32), -0.6)
    y = fma(fma(y, 0.5, 1), y, 1)
    for _ in range(5):
        y = y * y
    return y


@inline
def posterior(z: Any, sharpness: Any, shrink: Any, step: float, top: float) -> tuple[Any, Any]:
    """For z = x + noise of complex variance v, where x has `top` + 1 levels a `step` apart.

    `sharpness` is step² / v and `shrink` is 1 / (1 + v). In heavy noise x is taken as Gaussian.
    """
    place = fma(z, 1 / step, top / 2)
    nearest = (-maximum(-maximum(place, 0), -top) + ROUNDER) - ROUNDER
    lean = (place - nearest) * (sharpness + sharpness)
    up, down = if_greater(top, nearest, _exp(lean - sharpness), 0), if_greater(nearest, 0, _exp(-lean - sharpness), 0)
    share = 1 / (up + down + 1)
    shift = (up - down) * share
    mean, variance = (nearest + shift - top / 2) * step, fma(-shift, shift, (up + down) * share) * (step * step)
    least = _LEAST_SHARPNESS if top > 1 else 0.0
    return if_greater(sharpness, least, mean, z * shrink), if_greater(sharpness, least, variance, (1 - shrink) * 0.5)


@inline
def _precise_exp(x: Any) -> Any:
    """For x ≤ 0 in double precision, to within 1e-10. It ends at 1e-14."""
    y = maximum(x * (1 / 64), -0.5)
    y = fma(fma(fma(fma(fma(fma(y, 1 / 720, 1 / 120), y, 1 / 24), y, 1 / 6), y, 0.5), y, 1), y, 1)
    for _ in range(6):
        y = y * y
    return y


@inline
def exact_posterior(z: Any, sharpness: Any, step: float, side: int) -> tuple[Any, Any]:
    """Over all `side` levels, with `sharpness` 1 / v. Slower, but small variances are right.

    They matter where a user is 60 dB above the noise.
    """
    lowest = -0.5 * step * (side - 1)
    peak = (z - lowest) * (lowest - z)
    for i in range(1, side):
        miss = z - (lowest + i * step)
        peak = maximum(-miss * miss, peak)
    total = first = second = z * 0
    for i in range(side):
        level = lowest + i * step
        weight = _precise_exp(((z - level) * (level - z) - peak) * sharpness)
        total, first, second = total + weight, fma(weight, level, first), fma(weight, level * level, second)
    share = 1 / total
    mean = first * share
    return mean, fma(-mean, mean, second * share)
