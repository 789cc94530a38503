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
