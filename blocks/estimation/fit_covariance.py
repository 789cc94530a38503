"""Covariances learnt from data-aided channel estimates."""

from typing import Any

import numpy as np

from rxpipe import Air, Block, setting

from ..footprint import check_covariances
from ..kernels import covariance
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Fits, RadioCovariances
from ..saved import attributes, require, restore
from .serving import block_diagonal, radio_blocks

_RAY_STEPS = 6
_SAVED = ("users", "noise", "weight")


class FitCovariance(Block):
    """Averages h hᴴ and the noise. No other user leaks into these, so a short memory is enough."""

    memory: int = setting(1000, "How many sampled blocks the average is worth.", least=2, most=10**6)

    inputs = {"fits": Fits}
    outputs = {"learnt": RadioCovariances}
    worker = "slow"

    def check(self, air: Air) -> None:
        check_covariances(air, air.radios, copies=2)

    def prepare(self) -> None:
        air = self.air
        load_kernels(covariance.KERNELS)
        self._users = np.zeros((air.users, air.channels, air.channels), np.complex128)
        self._noise, self._weight = np.zeros(air.radios), 0.0
        self._lacking = np.zeros((air.radios, air.radios))  # how much less weight each pair of radios rests on

    def save_state(self) -> dict[str, Any]:
        return attributes(self, _SAVED)

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, _SAVED, state)
        require(self._noise >= 0, "noise")

    def process(self, fits: Fits) -> RadioCovariances:
        if fits.afresh:
            self.prepare()
        air, decay = self.air, 1 - 2 / (self.memory + 1)
        # A block in which nobody is heard may be all zeros or not finite, and says nothing of the noise.
        blocks = np.flatnonzero(fits.channels.any(axis=(1, 2)) & np.isfinite(fits.noise).all(axis=1))
        if len(blocks):
            weights, kept = decay ** np.arange(len(blocks) - 1, -1, -1), decay ** len(blocks)
            rows = blocks * air.users + np.arange(air.users)[:, None]
            radios = np.tile(np.arange(air.radios, dtype=np.int32), (air.users, 1))
            sums = covariance.outer_sums(fits.channels.reshape(-1, air.channels), rows, weights, radios, air.antennas)
            weight, heard = kept * self._weight + float(weights.sum()), fits.noise[blocks] > 0
            old, new = self._shares(kept, weights, heard, weight)
            self._noise = old.diagonal() * self._noise + new.diagonal() * (weights @ fits.noise[blocks])
            old, new = (each.repeat(air.antennas, axis=0).repeat(air.antennas, axis=1) for each in (old, new))
            self._users, self._weight = old * self._users + new * sums, weight
        share = 1 / max(self._weight, 1)
        direct, scattered = split_direct(self._users * share, air.antennas)
        return RadioCovariances(fits.span, direct, scattered, self._noise * share, self._weight)

    def _shares(self, kept: float, weights: Array, heard: Array, weight: float) -> tuple[Array, Array]:
        """Factors [radio, radio] for the old sums and the new. A pair's mean moves only while both are heard."""
        known = self._noise > 0
        self._lacking = np.where(np.outer(known, known), self._lacking, self._weight)
        if heard.all() and not self._lacking.any():
            return np.full_like(self._lacking, kept), np.ones_like(self._lacking)
        fresh = (heard.T * weights) @ heard
        old = kept ** (fresh / weights.sum()) * np.maximum(self._weight - self._lacking, 0)
        self._lacking, scale = weight - (old + fresh), _over(np.array(weight), old + fresh)
        return old * scale / (self._weight or 1), scale


def split_direct(covariances: Array, antennas: int) -> tuple[Array, Array]:
    """Rays d [user, channel] such that d dᴴ fits what lies between radios, and each radio's block less its d dᴴ."""
    blocks = radio_blocks(covariances, antennas)
    between, users = covariances - block_diagonal(blocks), np.arange(len(covariances))
    loudest = np.einsum("kii->ki", covariances).real.argmax(axis=1)
    rays = _over(covariances[users, :, loudest], np.sqrt(covariances[users, loudest, loudest].real)[:, None])
    rays = rays.reshape(blocks.shape[:3])
    level = np.einsum("krii->k", blocks).real[:, None, None, None]
    inverses = np.linalg.inv(blocks + np.where(level > 0, 1e-9 * level, 1) * np.eye(antennas))
    for _ in range(_RAY_STEPS):
        # Each radio's best ray given the others'. Going all the way would swing to and fro.
        powers = np.vecdot(rays, rays).real[..., None]
        best = (between @ rays.reshape(len(users), -1, 1)).reshape(rays.shape)
        rays = (rays + _over(best, powers.sum(axis=1, keepdims=True) - powers)) / 2
        # A ray holds no more power than its radio's block has in that direction.
        rays /= np.sqrt(np.maximum(np.vecdot(rays, (inverses @ rays[..., None])[..., 0]).real, 1))[..., None]
    return rays.reshape(len(users), -1), blocks - rays[..., None] * rays[:, :, None].conj()


def _over(values: Array, divisors: Array) -> Array:
    return values / np.where(divisors > 0, divisors, np.inf)
