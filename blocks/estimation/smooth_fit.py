"""Least squares for channels that are smooth over the band, and the covariance of what they leave."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..kernels.arrays import Array

_MARGIN = 2  # samples of delay on either side of the prefix, for the radios' filters
_WEAKEST_SHAPE = 1e-7
_NOISE_FLOOR = 1e-9  # of the received power


class Fit(NamedTuple):
    channels: Array  # [bin, channel, user]
    parameters: Array  # [user]: how many values of each antenna the fit has in effect used up


class SmoothFit:
    """Fits all users at once, with the prior that their paths lie anywhere within the prefix.

    Users may thus share a symbol in any way that tells them apart: by combs, by codes or by cyclic shifts.
    """

    def __init__(self, bins: Array, size: int, guard: int) -> None:
        apart = (bins[:, None] - bins) / size
        powers, shapes = np.linalg.eigh(np.sinc(apart * (guard + 2 * _MARGIN)))
        kept = powers > _WEAKEST_SHAPE * powers[-1]
        self._shapes = np.exp(-1j * np.pi * bins * guard / size)[:, None] * shapes[:, kept] * np.sqrt(powers[kept])

    def __call__(self, gram: Array, cross: Array, noise_ratio: Array) -> Fit:
        """From Σ x* xᵀ [bin, user, user] and Σ x* yᵀ [bin, user, channel], and the noise over each user's power."""
        shapes, users = self._shapes, gram.shape[1]
        count = shapes.shape[1]
        normal = np.block(
            [
                [shapes.conj().T @ (gram[:, row, column, None] * shapes) for column in range(users)]
                for row in range(users)
            ]
        )
        ridge = noise_ratio.repeat(count)
        inverse = scipy.linalg.inv(normal + np.diag(ridge), check_finite=False)
        weights = inverse @ (shapes.conj().T @ cross.transpose(1, 0, 2)).reshape(users * count, -1)
        channels = (shapes @ weights.reshape(users, count, -1)).transpose(1, 2, 0)
        return Fit(channels, (1 - ridge * inverse.diagonal().real).reshape(users, count).sum(axis=1))


def noise_covariance(outer_sum: Array, count: float) -> Array:
    """From Σ e eᴴ of `count` free residuals, for a received power of 1. The fewer they are, the whiter it is."""
    side = len(outer_sum)
    measured = outer_sum / count + _NOISE_FLOOR * np.eye(side)
    if count < 2 * side:
        return np.diag(measured.diagonal())
    typical = np.exp(np.linalg.slogdet(measured)[1] / side)  # a mean would follow one strong interferer
    return measured + typical * side / count * np.eye(side)
