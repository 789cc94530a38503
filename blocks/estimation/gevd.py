"""GEVD tracking: from sample covariances to each user's channel covariance."""

import math
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..kernels import matrices
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.matrices import Stack
from ..messages import Covariances, Moments
from ..saved import attributes, restore
from .models import LocalParts, LowRankPart, noise_edge
from .serving import block_diagonal, radio_blocks, sum_at_radios

_FLOOR_BY_DOUBT = 8  # measured; the sum rate is flat from 4 to 12
_MOST_CATCH_UP = 8  # sweeps


class GevdTracker(Block):
    """Fits each user's covariance as a block for each radio, a low-rank part across radios, or both."""

    model: Literal["combined", "block-diagonal", "low-rank"] = setting("combined", "The parts of a covariance.")
    block_rank: int | None = setting(None, "Rank of each radio's block. Unset: air.antennas.", least=1)
    low_rank: int = setting(1, "Rank of the part across radios.", least=1)
    sweeps: int = setting(1, "Passes over both parts at each refresh, from the last fit.", least=1, most=1000)

    inputs = {"moments": Moments}
    outputs = {"covariances": Covariances}
    worker = "slow"

    def check(self, air: Air) -> None:
        if (self.block_rank or 0) > air.antennas:
            raise UsageError(f"block_rank is {self.block_rank}, but a radio has {air.antennas} antennas. Lower it.")
        if self.low_rank > air.channels:
            raise UsageError(f"low_rank is {self.low_rank}, but there are {air.channels} antennas in all. Lower it.")

    def prepare(self) -> None:
        load_kernels(matrices.KERNELS)
        self._fitted_for: tuple[bytes, bool] | None = None
        self._swept = self._catch_up = 0

    def save_state(self) -> dict[str, Any]:
        """The fit follows from the moments, given some of the sweeps that it has had."""
        return attributes(self, ("swept",))

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, ("swept",), state)
        self._catch_up = min(self._swept, _MOST_CATCH_UP)

    def process(self, moments: Moments) -> Covariances:
        antennas, pilots, blocks = self.air.antennas, self.air.pilot_length, moments.blocks
        size = moments.own.shape[1]
        loading = _loading(moments, antennas)
        on_clusters = loading[moments.clusters].repeat(antennas, axis=1)[:, :, None] * np.eye(size)
        own = moments.own + on_clusters
        others = (pilots * moments.every - moments.own) / (pilots - 1) + on_clusters
        local_others = block_diagonal(radio_blocks(others, antennas))
        # Until the samples outnumber the antennas well, only each radio's own block is to be trusted.
        across = self.model != "block-diagonal" and blocks >= 2 * size
        if across:
            users = self._fit(moments, Stack.of(own), Stack.of(others), across)
        else:
            users = self._fit(moments, Stack.of(block_diagonal(radio_blocks(own, antennas))), Stack.of(local_others))
        doubt = min(1, math.sqrt(size / max(blocks, 1)))
        others += doubt * (local_others - others)
        radios = moments.radios + loading[:-1, None, None] * np.eye(antennas)
        residual = _floored(radios - sum_at_radios(users, moments.clusters, self.air), radios, doubt)
        return Covariances(moments.span, moments.clusters, users, others, residual, blocks)

    def _fit(self, moments: Moments, own: Stack, others: Stack, across: bool = False) -> Array:
        air, size, sweeps = self.air, own.shape[0], self.sweeps
        if self._fitted_for != (fitted_for := (moments.clusters.tobytes(), across)):
            self._fitted_for, sweeps = fitted_for, sweeps + 1 + self._catch_up
            self._catch_up = 0
            self._local = LocalParts(self.block_rank or air.antennas, moments.clusters.shape[1], air.antennas)
            self._low = LowRankPart(min(self.low_rank, size))
        self._swept += self.sweeps
        local_edge, low_edge = (noise_edge(n, moments.blocks, air.pilot_length) for n in (air.antennas, size))
        if across and self.model == "low-rank":
            return self._low.fit(own, others, low_edge).array() / air.pilot_length
        whitener = own.whitener()
        own_inverse, low = whitener.H @ whitener, own * 0
        for _ in range(sweeps if across else 1):
            if across:
                low = self._low.fit(own, self._local.added_to(others), low_edge)
            self._local.fit(own_inverse, others + low, local_edge)
        return self._local.added_to(low).array() / air.pilot_length


def _loading(moments: Moments, antennas: int) -> Array:
    """What each radio's diagonal needs to be positive definite. A last entry serves unused places."""
    powers = np.einsum("rii->r", moments.radios).real / antennas
    level = powers.mean() or 1.0
    share = 1e-10 if moments.blocks >= 2 * antennas else 0.1
    return np.append(share * powers + 1e-13 * level, level)


def _floored(residual: Array, radios: Array, doubt: float) -> Array:
    """A difference of estimates is indefinite. Its floor follows the quietest direction, which bounds the noise."""
    quietest = Stack.of(radios).eigh()[0].min(axis=1, keepdims=True)
    floor = np.maximum(quietest.min() * (0.5 + _FLOOR_BY_DOUBT * doubt), quietest / 64)
    values, vectors = Stack.of(residual).eigh()
    return (vectors.times_diagonal(np.maximum(values, floor)) @ vectors.H).array()
