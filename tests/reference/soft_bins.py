"""Soft iterative channel estimation and cancellation, bin by bin, from the equations, in double precision.

Subscripts: b block, j bin, l radio, m antenna, and k and i users.
"""

from typing import NamedTuple

import numpy as np

LEAST_VARIANCE = 1e-9
LEAST_GAIN = 1e-12


class Fit(NamedTuple):
    weights: np.ndarray  # w [b, j, l]
    errors: np.ndarray  # E [b, l, k, i]
    channels: np.ndarray  # H [b, l, m, k]
    residuals: np.ndarray  # r [b, j, l, m]
    leverage: np.ndarray  # E c [b, j, l, k]
    doubt: np.ndarray  # q = cᴴ E c [b, j, l]


def einsum(*arguments):
    return np.einsum(*arguments, optimize=True)


def posterior(estimates, variance, points):
    exponents = -(abs(estimates[..., None] - points) ** 2) / np.maximum(variance, LEAST_VARIANCE)[..., None]
    weights = np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    mean = weights @ points
    return mean, np.maximum((weights * abs(points - mean[..., None]) ** 2).sum(axis=-1), LEAST_VARIANCE)


def fit_channels(samples, means, spreads, gains, noise):
    weights = 1 / (noise + spreads @ gains)
    prior = np.eye(len(gains)) / gains.T[:, None]
    errors = np.linalg.inv(einsum("bjk,bjl,bji->blki", means, weights, means.conj()) + prior)
    channels = einsum("bjlm,bjl,bjk->blmk", samples, weights, means.conj()) @ errors
    residuals = samples - einsum("blmk,bjk->bjlm", channels, means)
    leverage = einsum("blki,bji->bjlk", errors, means)
    return Fit(weights, errors, channels, residuals, leverage, einsum("bjk,bjlk->bjl", means.conj(), leverage).real)


def matched(fit, means, spreads, noise, leave_out):
    """G [b, j, k, i] and y [b, j, k]."""
    errors = np.einsum("blkk->blk", fit.errors).real
    if not leave_out:
        levels = noise + einsum("blk,bjk->bjl", errors, abs(means) ** 2 + spreads)
        grams = einsum("blki,bjl->bjki", fit.channels.conj().swapaxes(2, 3) @ fit.channels, 1 / levels)
        return grams, einsum("blmk,bjlm->bjk", fit.channels.conj(), fit.residuals / levels[..., None])
    growth = 1 / (1 - fit.weights * fit.doubt)
    residuals = growth[..., None] * fit.residuals
    channels = fit.channels[:, None] - einsum("bjl,bjlm,bjlk->bjlmk", fit.weights, residuals, fit.leverage.conj())
    errors = errors[:, None] + (fit.weights * growth)[..., None] * abs(fit.leverage) ** 2
    levels = noise + fit.doubt * growth + einsum("bjlk,bjk->bjl", errors, spreads)
    filtered = channels.conj() / levels[..., None, None]
    return einsum("bjlmk,bjlmi->bjki", filtered, channels), einsum("bjlmk,bjlm->bjk", filtered, residuals)


def iterate(allocation, pilot_amplitudes, data_amplitudes, points, passes, match):
    """`match` maps the means and variances of what was sent, both [b, j, k], to G and y."""
    users, points = len(allocation.pilot_bins), points.astype(complex)
    pilots = pilot_amplitudes[:, None, None] * (np.arange(allocation.bins)[:, None] == allocation.pilot_bins)
    amplitude, occupied = data_amplitudes[:, None, None], allocation.occupied
    mean, variance = np.zeros(pilots.shape, complex), np.ones(pilots.shape)
    for _ in range(passes + 1):
        spreads = amplitude**2 * variance * occupied
        grams, outputs = match(pilots + amplitude * mean * occupied, spreads)
        inverse = np.linalg.inv(np.eye(users) + grams * spreads[:, :, None])
        gain = einsum("bjki,bjik->bjk", inverse, grams).real
        heard = gain * spreads > LEAST_GAIN
        gain = np.where(heard, gain, 1)
        estimates = heard * (mean + einsum("bjki,bji->bjk", inverse, outputs) / (gain * amplitude))
        error = np.where(heard, (1 / gain - spreads) / amplitude**2, np.inf)
        mean, variance = posterior(estimates, error, points)
    places = allocation.data_bins.T[None]
    return np.take_along_axis(estimates, places, axis=1), np.take_along_axis(error, places, axis=1)


def receive_with_fit(bins, allocation, gains, noise, points, passes, leave_out):
    """Symbols, their variances, and the last fit of the channels."""
    samples, fit = bins.astype(complex).reshape(*bins.shape[:2], len(noise), -1), None

    def match(means, spreads):
        nonlocal fit
        fit = fit_channels(samples, means, spreads, gains, noise)
        return matched(fit, means, spreads, noise, leave_out)

    amplitudes = (np.full(len(bins), each) for each in (allocation.pilot_amplitude, allocation.data_amplitude))
    return *iterate(allocation, *amplitudes, points, passes, match), fit


def receive(bins, allocation, gains, noise, points, passes, leave_out):
    """Symbols and variances [block, symbol, user], and channels [block, user, channel]."""
    symbols, variance, fit = receive_with_fit(bins, allocation, gains, noise, points, passes, leave_out)
    return symbols, variance, fit.channels.reshape(len(bins), bins.shape[2], -1).swapaxes(1, 2)


def evidence(fit, gains, noise):
    """Power and trust [block, user, radio], and residual and freedom [block, radio]."""
    power = (abs(fit.channels) ** 2).mean(axis=2).swapaxes(1, 2)
    trust = 1 - np.einsum("blkk->bkl", fit.errors).real / gains
    share = noise * fit.weights
    residual = (share**2 * (abs(fit.residuals) ** 2).mean(axis=3)).sum(axis=1)
    return power, trust, residual, (share * (1 - fit.weights * fit.doubt)).sum(axis=1)


def detect(bins, allocation, pilot_amplitudes, data_amplitudes, channels, disturbance, points, passes):
    """With the channels [block, user, channel] given. Symbols and variances [block, symbol, user]."""
    channels = channels.astype(complex)
    filtered = channels.conj() / disturbance.repeat(bins.shape[2] // len(disturbance))
    grams = np.broadcast_to((filtered @ channels.swapaxes(1, 2))[:, None], (*bins.shape[:2], *channels.shape[1:2] * 2))

    def match(means, spreads):
        return grams, (bins - means @ channels) @ filtered.swapaxes(1, 2)

    return iterate(allocation, pilot_amplitudes.astype(float), data_amplitudes.astype(float), points, passes, match)
