"""Combining."""

from collections.abc import Iterator, Sequence

import numpy as np

from rxpipe import Air, Block

from ..absence import cluster_flags, finite_parts, own_absent, without
from ..kernels import combine, weights
from ..kernels.arrays import Array, by_block, cluster_channels
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Channels, Estimates, Frames, Weights
from ..training import require_random_pilots
from .confidence import Confidence
from .user_turns import UserTurns


class Combiner(Block):
    """Solves for each block's unbiased MMSE combiners, applies them to its data samples, and measures the error."""

    inputs = {"channels": Channels, "frames": Frames}
    outputs = {"estimates": Estimates, "weights": Weights}
    optional = ("weights",)
    splits = True

    def check(self, air: Air) -> None:
        require_random_pilots(air)

    def prepare(self) -> None:
        load_kernels(weights.KERNELS, combine.KERNELS)
        self._confidence, self._turns = Confidence(self.air), UserTurns(self.air)
        self._planned_for: tuple[bytes, bytes, bool] | None = None
        self._cut_from: Array | None = None
        self._cut_for: Sequence[int] = ()

    def process(self, channels: Channels, frames: Frames) -> Iterator[Estimates | Weights]:
        return self._combine(channels, frames)

    def _combine(self, channels: Channels, frames: Frames) -> Iterator[Estimates | Weights]:
        air, span, band = self.air, channels.span, self.setup.band
        per_block = channels.channels
        if band and per_block.shape[1] > len(band):  # from a block that does not split
            per_block = per_block[:, band.start : band.stop].copy()
        blocks = per_block.shape[:2]
        flat = by_block(per_block)
        if channels.absent:
            frames = without(self.setup, frames, channels.absent)
        combiners, predicted = self._solve(channels, flat, own_absent(self.setup, frames.absent))
        grid = grid_of(frames.samples.shape, air.block_subcarriers, band)
        symbols = combine.combine(frames.samples, grid, air.pilot_length, combiners, self._columns)
        self._turns.follow(frames.user_turns)
        if self._turns.factors is not None:
            symbols *= self._turns.factors[air.pilot_length :].conj()
        variance = predicted if channels.exact else self._confidence(symbols, predicted)
        # A lone NaN, which the framer does not see, shows where an error was predicted but cannot be measured.
        spoilt = variance.max() == np.inf and (np.isinf(variance) & np.isfinite(predicted)).any()
        if spoilt and (parts := finite_parts(self.setup, frames)) is not None:
            for part in parts:
                yield from self._combine(channels.during(part.span), part)
            return
        yield Estimates.of_blocks(span, symbols, variance, frames.absent)
        if self.setup.wants("weights"):
            unpadded = combiners[:, :, : air.users].reshape(*blocks, -1, air.users)
            yield Weights(span, unpadded, self._clusters, absent=frames.absent)

    def _solve(self, channels: Channels, flat: Array, absent: Sequence[int]) -> tuple[Array, Array]:
        self._plan(channels)
        whitening = channels.whitening
        if absent:
            missing = cluster_flags(self.air, channels.clusters, absent)
            flat, whitening = flat * ~missing, self._whitening_without(channels, absent, missing)
        return weights.mmse_weights(flat, whitening, self._groups, channels.others_weight)

    def _whitening_without(self, channels: Channels, absent: Sequence[int], missing: Array) -> Array:
        """A whitener that spans radios would lean on what the absent ones hear of the disturbance."""
        whitening = channels.whitening
        if whitening.shape[2] == self.air.antennas:
            return whitening
        if whitening is not self._cut_from or absent != self._cut_for:
            by_group = np.empty((len(whitening), missing.shape[1]), bool)
            by_group[channels.groups] = missing
            kept = (~by_group[:, :, None] & ~by_group[:, None]) | np.eye(missing.shape[1], dtype=bool)
            root = np.linalg.inv(whitening[:, 0].astype(np.complex128))
            cut = np.tril(np.linalg.inv(np.linalg.cholesky(root @ root.conj().mT * kept)))
            self._cut_from, self._cut_for, self._cut = whitening, absent, cut.astype(np.complex64)[:, None]
        return self._cut

    def _plan(self, channels: Channels) -> None:
        multi_user = channels.others_weight > 0
        if self._planned_for != (layout := (channels.clusters.tobytes(), channels.groups.tobytes(), multi_user)):
            self._groups = weights.plan_groups(channels.clusters, channels.groups, multi_user)
            self._columns = cluster_channels(channels.clusters, self.air.antennas)
            self._clusters, self._planned_for = channels.clusters, layout
