"""Zero forcing over each user's cluster."""

import numpy as np

from rxpipe import Air, Block

from ..detection.confidence import Confidence
from ..detection.fusion import calibrated_estimates
from ..kernels import combine
from ..kernels.arrays import as_right_factor, cluster_channels
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Estimates, Frames, LocalChannels
from ..training import require_assigned_pilots
from .vectors import by_cluster, cluster_zero_forcing, disturbance_of


class ClusterZeroForcing(Block):
    """Cancels, for each user, every other user that one of its radios serves."""

    inputs = {"local": LocalChannels, "frames": Frames}
    outputs = {"estimates": Estimates}
    gathers = ("local",)
    spares_radios = True

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)

    def prepare(self) -> None:
        load_kernels(combine.KERNELS)
        self._confidence = Confidence(self.air, usual_excess_db=0)

    def process(self, local: tuple[LocalChannels, ...], frames: Frames) -> Estimates:
        air = self.air
        with np.errstate(all="ignore"):  # what is not finite leaves as unknown
            rows, predicted = cluster_zero_forcing(local, air.users)
            for radio, own in zip(local, rows, strict=True):
                predicted[:, radio.users] += np.vecdot(own, own @ disturbance_of(radio).T).real
            vectors, clusters = by_cluster(local, rows, air.users)
            variance = np.where(predicted > 0, predicted, np.inf).astype(np.float32)
        grid, skip = grid_of(frames.samples.shape, air.block_subcarriers), air.block_samples - air.data_samples
        weights = as_right_factor(vectors.mT.conj())
        symbols = combine.combine(frames.samples, grid, skip, weights, cluster_channels(clusters, air.antennas))
        return calibrated_estimates(local[0].span, symbols, variance, self._confidence)
