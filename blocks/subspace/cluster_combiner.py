"""Combining over each user's cluster, at the centre."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from rxpipe import Air, Block, setting

from ..absence import finite_parts, without
from ..detection.confidence import Confidence
from ..detection.fusion import calibrated_estimates
from ..kernels import by_user
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Estimates, Frames, PairChannels
from ..training import require_assigned_pilots
from .pairs import radios_of
from .vectors import ClusterMmse, cluster_zero_forcing


class ClusterCombiner(Block):
    """Combines the antennas of the radios that serve each user, knowing only the users that those radios serve."""

    method: Literal["mmse", "lsfd", "zf"] = setting(
        "mmse",
        "Each radio's own MMSE under each block's best weights or under mean ones, or zero forcing over the cluster.",
    )

    inputs = {"pairs": PairChannels, "frames": Frames}
    outputs = {"estimates": Estimates}

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)

    def prepare(self) -> None:
        load_kernels(by_user.PAIR_KERNELS)
        self._mmse, self._confidence = ClusterMmse(self.method == "lsfd"), Confidence(self.air, usual_excess_db=0)

    def process(self, pairs: PairChannels, frames: Frames) -> Iterator[Estimates]:
        frames = without(self.setup, frames, pairs.absent)
        symbols, predicted = self._combined(pairs, frames)
        estimates = calibrated_estimates(pairs.span, symbols, predicted, self._confidence)
        # A lone NaN, which the framer does not see, shows where an error was predicted but cannot be measured.
        spoilt = (np.isinf(estimates.variance).ravel() & np.isfinite(predicted).ravel()).any()
        if spoilt and (parts := finite_parts(self.setup, frames)) is not None:
            for part in parts:
                own = pairs.during(part.span)
                present = ~np.isin(radios_of(pairs), part.absent)[:, None]
                yield from self.process(replace(own, channels=own.channels * present, absent=part.absent), part)
        else:
            estimates.absent = frames.absent
            yield estimates

    def _combined(self, pairs: PairChannels, frames: Frames) -> tuple[Array, Array]:
        air, grid = self.air, grid_of(frames.samples.shape, self.air.block_subcarriers)
        if not len(pairs.users):
            shape = len(grid.blocks), air.data_samples, air.users
            return np.zeros(shape, np.complex64), np.full(shape[::2], np.inf, np.float32)
        if self.method != "zf":
            combiners, weights, predicted = self._mmse(pairs)
        else:
            with np.errstate(all="ignore"):  # what is not finite leaves as unknown
                rows, predicted = cluster_zero_forcing(pairs)
                combiners, weights = rows.mT.astype(np.complex64, order="C"), np.ones(rows.shape[:2], np.complex64)
        served = pairs.starts, pairs.users, air.users
        skip = air.block_samples - air.data_samples
        return by_user.combine_pairs(frames.samples, grid, skip, combiners, weights, *served), predicted
