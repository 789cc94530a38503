"""Channel estimation."""

import numpy as np

from rxpipe import Block

from ..kernels import filtering
from ..kernels.arrays import Array, cluster_channels
from ..kernels.compiler import load_kernels
from ..messages import Channels, Filters, Pilots


class ChannelEstimator(Block):
    """Applies each user's estimator to the pilot that it sent, in every block."""

    inputs = {"pilots": Pilots, "filters": Filters}
    outputs = {"channels": Channels}
    splits = True

    def prepare(self) -> None:
        load_kernels(filtering.KERNELS)
        self._estimators: Array | None = None

    def process(self, pilots: Pilots, filters: Filters) -> Channels:
        if filters.estimators is not self._estimators:
            columns = cluster_channels(filters.clusters, self.air.antennas)
            self._bank = filtering.filter_bank(filters.estimators, columns, self.air.channels)
            self._estimators = filters.estimators
        estimates = filtering.apply_filters(
            self._bank, *map(self._in_band, (pilots.vectors, pilots.index, pilots.sign))
        )
        channels = estimates.reshape(pilots.span.count, -1, *estimates.shape[1:])
        return Channels(
            pilots.span, channels, filters.clusters, filters.groups, filters.whitening, filters.others_weight
        )

    def _in_band(self, per_block: Array) -> Array:
        if band := self.setup.band:
            per_block = np.ascontiguousarray(per_block[:, band.start : band.stop])
        return per_block.reshape(-1, *per_block.shape[2:])
