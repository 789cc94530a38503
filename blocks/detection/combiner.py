"""Combining."""

from collections.abc import Iterator

from rxpipe import Air, Block

from ..kernels import combine, weights
from ..kernels.arrays import cluster_channels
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

    def process(self, channels: Channels, frames: Frames) -> Iterator[Estimates | Weights]:
        air, span, band = self.air, channels.span, self.setup.band
        self._plan(channels)
        per_block = channels.channels
        if band and per_block.shape[1] > len(band):  # from a block that does not split
            per_block = per_block[:, band.start : band.stop].copy()
        blocks = per_block.shape[:2]
        flat = per_block.reshape(-1, *per_block.shape[2:])
        combiners, predicted = weights.mmse_weights(flat, channels.whitening, self._groups, channels.others_weight)
        grid = grid_of(frames.samples.shape, air.block_subcarriers, band)
        symbols = combine.combine(frames.samples, grid, air.pilot_length, combiners, self._columns)
        self._turns.follow(frames.user_turns)
        if self._turns.factors is not None:
            symbols *= self._turns.factors[air.pilot_length :].conj()
        variance = predicted if channels.exact else self._confidence(symbols, predicted)
        yield Estimates.of_blocks(span, symbols, variance)
        if self.setup.wants("weights"):
            unpadded = combiners[:, :, : air.users].reshape(*blocks, -1, air.users)
            yield Weights(span, unpadded, channels.clusters)

    def _plan(self, channels: Channels) -> None:
        multi_user = channels.others_weight > 0
        if self._planned_for != (layout := (channels.clusters.tobytes(), channels.groups.tobytes(), multi_user)):
            self._groups = weights.plan_groups(channels.clusters, channels.groups, multi_user)
            self._columns = cluster_channels(channels.clusters, self.air.antennas)
            self._planned_for = layout
