"""Uplink estimates, combiners and rate bounds in double precision, for channels whose statistics are known.

After Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO", whose equations are named.
The noise has power 1, and every user sends with `power`. Channels, estimates and combiners are [fade, radio, antenna,
user], covariances are [radio, user, antenna, antenna], and `serves` is bool [radio, user]. Rates are [user], in bits
for each data sample: multiply by the data's share of a block for the spectral efficiency.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from .kernels.arrays import Array


def _estimators(covariances: Array, pilot_index: Array, pilots: int, power: float) -> Array:
    """√(p τ) R Ψ⁻¹"""
    shared = pilot_index[:, None] == pilot_index
    received = np.eye(covariances.shape[2]) + power * pilots * np.einsum("ki,liab->lkab", shared, covariances)
    return math.sqrt(power * pilots) * covariances @ np.linalg.inv(received)


def channel_estimates(despread: Array, covariances: Array, pilot_index: Array, power: float) -> tuple[Array, Array]:
    """MMSE estimates from despread pilots [fade, radio, antenna, pilot], and their errors' covariances."""
    pilots = despread.shape[3]
    estimators = _estimators(covariances, pilot_index, pilots, power)
    estimates = np.einsum("lkab,nlbk->nlak", estimators, despread[..., pilot_index])
    return estimates, covariances - math.sqrt(power * pilots) * estimators @ covariances


def _neighbours(serves: Array) -> Array:
    """bool [user, user]: whether they share a radio."""
    return np.asarray(serves.T @ serves)


def _require_method(method: str, *known: str) -> None:
    if method not in known:
        raise ValueError(f"the method is '{method}', but must be one of {', '.join(known)}")


def central_combiners(
    method: Literal["mmse", "p-mmse", "p-rzf", "mr"], estimates: Array, errors: Array, serves: Array, power: float
) -> Array:
    """(5.11), (5.16), (5.18) or the estimate itself, on each user's radios and zero elsewhere."""
    _require_method(method, "mmse", "p-mmse", "p-rzf", "mr")
    serves = serves.astype(bool)
    combiners, (fades, _, antennas, users) = estimates * serves[:, None], estimates.shape
    for user in range(users * (method != "mr")):
        radios, heard = serves[:, user], _neighbours(serves)[user] | (method == "mmse")
        known = estimates[:, radios].reshape(fades, -1, users)
        blocks = np.eye(antennas) + power * errors[radios][:, heard].sum(axis=1) * (method != "p-rzf")
        rest = np.einsum("lm,lab->lamb", np.eye(len(blocks)), blocks).reshape(known.shape[1], -1)
        total = rest + power * known[..., heard] @ known[..., heard].conj().mT
        combiners[..., user][:, radios] = np.linalg.solve(total, known[..., [user]]).reshape(fades, -1, antennas)
    return combiners


def local_combiners(
    method: Literal["l-mmse", "lp-mmse", "mr"], estimates: Array, errors: Array, serves: Array, power: float
) -> Array:
    """(5.29), (5.39) or the estimate itself, on each user's radios and zero elsewhere."""
    _require_method(method, "l-mmse", "lp-mmse", "mr")
    if method == "mr":
        return np.asarray(estimates * serves[:, None])
    heard = serves.astype(bool) | (method == "l-mmse")
    known = estimates * heard[:, None]
    total = np.eye(estimates.shape[2]) + power * (known @ known.conj().mT + np.einsum("lk,lkab->lab", heard, errors))
    return np.asarray(power * np.linalg.solve(total, estimates) * serves[:, None])


def central_rates(combiners: Array, estimates: Array, errors: Array, power: float) -> Array:
    """The bound (5.5), for a decoder that knows the estimates."""
    powers = power * abs(np.einsum("nlak,nlai->nki", combiners.conj(), estimates)) ** 2
    rest = np.eye(estimates.shape[2]) + power * errors.sum(axis=1)
    noise = np.einsum("nlak,lab,nlbk->nk", combiners.conj(), rest, combiners, optimize=True).real
    interference = np.where(np.eye(powers.shape[1], dtype=bool), 0, powers).sum(axis=2)
    return np.asarray(np.log2(1 + powers.diagonal(0, 1, 2) / (interference + noise)).mean(axis=0))


def genie_rates(combiners: Array, channels: Array, power: float) -> Array:
    """The rates of a decoder that knows the channels. For local combiners, give `combiners * weights[:, None]`."""
    _, radios, antennas, _ = channels.shape
    return central_rates(combiners, channels, np.zeros((radios, 1, antennas, antennas)), power)


class GainMoments(NamedTuple):
    """Of the gain vᴴ h that each user's local combiner gives each user."""

    mean: Array  # [radio, combiner's user, channel's user]
    variance: Array
    noise: Array  # [radio, user]: the mean of |v|²


def gain_moments(combiners: Array, channels: Array) -> GainMoments:
    """Averaged over the fades."""
    gains = combiners.conj().mT @ channels
    return GainMoments(gains.mean(axis=0), gains.var(axis=0), (abs(combiners) ** 2).sum(axis=2).mean(axis=0))


def mr_gain_moments(covariances: Array, pilot_index: Array, pilots: int, power: float) -> GainMoments:
    """In closed form, for maximum ratio in Rayleigh fading."""
    estimators = math.sqrt(power * pilots) * _estimators(covariances, pilot_index, pilots, power)
    mean = np.einsum("liab,lkba->lki", estimators, covariances) * (pilot_index[:, None] == pilot_index)
    estimated = estimators @ covariances
    variance = np.einsum("lkab,liba->lki", estimated, covariances).real
    return GainMoments(mean, variance, np.einsum("lkaa->lk", estimated).real)


def _disturbance(moments: GainMoments, user: int, heard: Array, power: float) -> Array:
    """[radio, radio]: all but the mean of the user's own signal."""
    others = moments.mean[:, user, heard & (np.arange(len(heard)) != user)]
    apart = power * moments.variance[:, user, heard].sum(axis=1) + moments.noise[:, user]
    return np.asarray(power * others @ others.conj().T + np.diag(apart))


def lsfd_weights(moments: GainMoments, serves: Array, power: float, partial: bool = False) -> Array:
    """[radio, user]: the optimal weights (5.30), or those that heed only users with a radio in common (5.41)."""
    weights, serves = np.zeros(serves.shape, complex), serves.astype(bool)
    for user, (radios, heard) in enumerate(zip(serves.T, _neighbours(serves) | (not partial), strict=True)):
        disturbance = _disturbance(moments, user, heard, power)[np.ix_(radios, radios)]
        weights[radios, user] = np.linalg.solve(disturbance, moments.mean[radios, user, user])
    return weights


def lsfd_rates(moments: GainMoments, weights: Array, power: float) -> Array:
    """The use-and-then-forget bound (5.25). For equal weights, give `serves`."""
    everyone, rates = np.ones(weights.shape[1], bool), []
    for user, own in enumerate(weights.T.astype(complex)):
        signal = power * abs(np.vdot(own, moments.mean[:, user, user])) ** 2
        rates.append(np.log2(1 + signal / np.vdot(own, _disturbance(moments, user, everyone, power) @ own).real))
    return np.array(rates)
