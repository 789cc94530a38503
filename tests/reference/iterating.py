"""Collision-aware estimation and iterative detection of one block, from the equations, in double precision."""

import numpy as np
from scipy.linalg import block_diag


def start(scattered, direct, noise, vectors, index, sign, carry, previous):
    """h and Z⁻¹ h, both [channel, user]."""
    tau, doubt = len(vectors), np.maximum(1 - abs(carry) ** 2, 0.01)
    local = [share * block_diag(*blocks) for share, blocks in zip(doubt, scattered, strict=True)]
    whole = [part + share * np.outer(ray, ray.conj()) for part, share, ray in zip(local, doubt, direct, strict=True)]
    means, left = previous * carry, block_diag(*noise).astype(complex)
    channels = np.empty_like(means)
    for k in range(len(index)):
        colliding = np.flatnonzero(index == index[k])
        received, scatter = (block_diag(*noise) + tau * sum(each[j] for j in colliding) for each in (whole, local))
        rest = vectors[index[k]] - np.sqrt(tau) * means[:, colliding] @ sign[colliding]
        channels[:, k] = means[:, k] + np.sqrt(tau) * sign[k] * whole[k] @ np.linalg.solve(received, rest)
        left += local[k] - tau * local[k] @ np.linalg.solve(scatter, local[k])
    return channels, np.linalg.solve(left, channels)


def soft_symbols(estimates, variance, points):
    """Posterior means and variances [sample, user]. In heavy noise, dense constellations count as Gaussian."""
    exponents = -(abs(estimates[..., None] - points) ** 2) / variance[:, None]
    weights = np.exp(exponents - exponents.max(axis=2, keepdims=True))
    weights /= weights.sum(axis=2, keepdims=True)
    mean = weights @ points
    step = np.diff(np.unique(points.real.round(5)))[0]
    gaussian = (step**2 / variance <= 1.5) & (len(points) > 4)
    spread = weights @ abs(points) ** 2 - abs(mean) ** 2
    return np.where(gaussian, estimates / (1 + variance), mean), np.where(gaussian, variance / (1 + variance), spread)


def detect(y, channels, filtered, x, uncertainty):
    """Unbiased MMSE estimates after soft cancellation, and their variance."""
    gram = channels.conj().T @ filtered
    inverse = np.linalg.inv(gram + np.diag(1 / np.maximum(uncertainty, 3e-3) + 1e-5 * gram.diagonal().real))
    gain = (inverse @ gram).diagonal().real
    return x + (y - x @ channels.T) @ (filtered @ inverse / gain).conj(), inverse.diagonal().real / gain


def without_slopes(estimates, x, slots, subcarriers):
    slot, subcarrier = np.divmod(np.arange(len(x)), subcarriers)
    offsets = [offset - offset.mean() for offset, size in ((subcarrier, subcarriers), (slot, slots)) if size > 1]
    terms, errors = np.hstack([x * offset[:, None] for offset in offsets]), estimates - x
    energy = (abs(terms) ** 2).sum(axis=0)[:, None]
    factors = terms.conj().T @ errors / energy
    ratio = (abs(factors) ** 2 * energy).sum(axis=0) / (terms.shape[1] * (abs(errors) ** 2).mean(axis=0))
    return estimates - terms @ (factors * np.maximum(1 - 1.5 / ratio, 0)), ratio.mean()


def iterate(y, known, channels, filtered, gains, noise, points, passes, sending=1, turns=1):
    """Estimates and soft symbols [sample, user], the variance, the channels and the noise. Nobody is silent."""
    (samples, users), tau, antennas = (len(y), len(gains)), len(known), y.shape[1] // len(noise)
    sending = np.broadcast_to(sending, (samples, users))
    estimates, variance = detect(y, channels, filtered, np.zeros((samples, users)), sending[tau:].mean(axis=0))
    for done in range(passes + 1):
        estimates = estimates / turns
        x, spread = (sending * each for each in soft_symbols(estimates, variance, points))
        x[:tau], spread = known, spread[tau:]
        if done == passes:
            return estimates, x, variance, channels, noise
        x = x * turns
        gram, sums = x.T @ x.conj() + np.diag(spread.sum(axis=0)), (y.T @ x.conj()).reshape(len(noise), antennas, users)
        fit = np.array([b @ np.linalg.inv(gram + np.diag(n / g)) for b, n, g in zip(sums, noise, gains.T, strict=True)])
        power = (abs(y) ** 2).sum(axis=0).reshape(-1, antennas).sum(axis=1)
        noise = (power - (fit * sums.conj()).real.sum(axis=(1, 2))) / (antennas * (samples - users))
        fit = fit.reshape(-1, users)
        channels = fit + (0.5 if done else 0) * (fit - channels)
        estimates, variance = detect(y, channels, channels / noise.repeat(antennas)[:, None], x, spread.mean(axis=0))
