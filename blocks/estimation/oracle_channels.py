"""The exact channels: the best that estimating them could give."""

import numpy as np

from rxpipe import Air, Block, setting

from ..kernels.arrays import cluster_channels
from ..messages import Channels, Frames, Truth
from .oracle_covariances import require_unshifted, true_clusters, true_residual
from .serving import SERVING_DOC, Serving, distinct_clusters, listed_clusters


class OracleChannels(Block):
    """Takes the channels at the serving radios, and the covariance of all else, from the truth."""

    inputs = {"frames": Frames, "truth": Truth}
    outputs = {"channels": Channels}

    serving: Serving = setting("all", SERVING_DOC)

    def check(self, air: Air) -> None:
        listed_clusters(self.serving, air)

    def prepare(self) -> None:
        self._planned_until: int | None = None

    def process(self, frames: Frames, truth: Truth) -> Channels:
        require_unshifted(truth)
        if truth.steady_until != self._planned_until:
            self._plan(truth)
        channels = truth.during(frames.span).channels
        if not self._all_serve:
            served = channels[:, :, np.arange(self.air.users)[:, None], self._columns] * (self._columns >= 0)
            channels = np.ascontiguousarray(served)
        return Channels(
            frames.span, channels, self._clusters, self._groups, self._whitening, others_weight=1.0, exact=True
        )

    def _plan(self, truth: Truth) -> None:
        air = self.air
        self._clusters = true_clusters(self.serving, truth, air)
        self._columns = cluster_channels(self._clusters, air.antennas)
        self._all_serve = np.count_nonzero(self._clusters >= 0) == air.users * air.radios
        distinct, self._groups = distinct_clusters(self._clusters)
        per_radio = np.linalg.inv(np.linalg.cholesky(true_residual(self._clusters, truth)))
        self._whitening = per_radio.astype(np.complex64)[distinct]
        self._planned_until = truth.steady_until
