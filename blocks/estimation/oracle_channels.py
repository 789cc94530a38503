"""The exact channels: the best that estimating them could give."""

import math

import numpy as np

from rxpipe import Air, Block, setting

from ..kernels.arrays import cluster_channels
from ..messages import Channels, Frames, Truth
from .oracle_covariances import true_clusters
from .serving import SERVING_DOC, Serving, distinct_clusters, listed_clusters


class OracleChannels(Block):
    """Takes the channels at the serving radios, and the noise power, from the truth."""

    inputs = {"frames": Frames, "truth": Truth}
    outputs = {"channels": Channels}

    serving: Serving = setting("all", SERVING_DOC)

    def check(self, air: Air) -> None:
        listed_clusters(self.serving, air)

    def prepare(self) -> None:
        self._planned_until: int | None = None

    def process(self, frames: Frames, truth: Truth) -> Channels:
        if truth.steady_until != self._planned_until:
            self._plan(truth)
        channels = truth.during(frames.span).channels
        if not self._all_serve:
            served = channels[:, :, np.arange(self.air.users)[:, None], self._columns] * (self._columns >= 0)
            channels = np.ascontiguousarray(served)
        return Channels(frames.span, channels, self._clusters, self._groups, self._whitening, others_weight=1.0)

    def _plan(self, truth: Truth) -> None:
        air = self.air
        self._clusters = true_clusters(self.serving, truth, air)
        self._columns = cluster_channels(self._clusters, air.antennas)
        self._all_serve = np.count_nonzero(self._clusters >= 0) == air.users * air.radios
        distinct, self._groups = distinct_clusters(self._clusters)
        per_radio = np.eye(air.antennas, dtype=np.complex64) / math.sqrt(truth.noise_power)
        self._whitening = np.tile(per_radio, (*distinct.shape, 1, 1))
        self._planned_until = truth.steady_until
