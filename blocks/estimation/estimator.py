"""Channel estimation."""

import numpy as np

from rxpipe import Block

from ..absence import own_absent
from ..kernels import filtering, matrices
from ..kernels.arrays import Array, by_block, cluster_channels
from ..kernels.compiler import load_kernels
from ..messages import Channels, Filters, Pilots
from .mmse_filters import filters_without

_MOST_PLANS = 16  # sets of absent radios whose filters are kept


class ChannelEstimator(Block):
    """Applies each user's estimator to the pilot that it sent, in every block."""

    inputs = {"pilots": Pilots, "filters": Filters}
    outputs = {"channels": Channels}
    splits = True

    def prepare(self) -> None:
        load_kernels(filtering.KERNELS, matrices.KERNELS)
        self._plans: dict[tuple[int, ...], tuple[Filters, filtering.FilterBank]] = {}
        self._estimators: Array | None = None

    def process(self, pilots: Pilots, filters: Filters) -> Channels:
        if filters.estimators is not self._estimators or len(self._plans) > _MOST_PLANS:
            self._estimators, self._plans = filters.estimators, {}
        if (absent := own_absent(self.setup, pilots.absent)) not in self._plans:
            rest = filters_without(self.air, filters, absent) if absent else filters
            columns = cluster_channels(rest.clusters, self.air.antennas)
            self._plans[absent] = rest, filtering.filter_bank(rest.estimators, columns, self.air.channels)
        filters, bank = self._plans[absent]
        estimates = filtering.apply_filters(bank, *map(self._in_band, (pilots.vectors, pilots.index, pilots.sign)))
        channels = estimates.reshape(pilots.span.count, -1, *estimates.shape[1:])
        return Channels(
            pilots.span, channels, filters.clusters, filters.groups, filters.whitening, filters.others_weight
        )

    def _in_band(self, per_block: Array) -> Array:
        if band := self.setup.band:
            per_block = np.ascontiguousarray(per_block[:, band.start : band.stop])
        return by_block(per_block)
