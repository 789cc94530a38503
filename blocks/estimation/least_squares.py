"""The baseline that uses no spatial statistics."""

import math

import numpy as np

from rxpipe import Block

from ..messages import Filters, Moments


class LeastSquaresFilters(Block):
    """Takes the despread pilot for the channel, and combines by matched filtering."""

    inputs = {"moments": Moments}
    outputs = {"filters": Filters}
    worker = "slow"

    def process(self, moments: Moments) -> Filters:
        air, (users, places) = self.air, moments.clusters.shape
        estimator = np.eye(places * air.antennas, dtype=np.complex64) / math.sqrt(air.pilot_length)
        served = (moments.clusters >= 0).repeat(air.antennas, axis=1)
        # The received power scales the reported variance, and nothing else.
        power = np.einsum("kii->k", moments.every).real / served.sum(axis=1)
        scale = 1 / np.sqrt(np.where(power > 0, power, 1))
        whitening = (scale[:, None, None, None] * np.tile(np.eye(air.antennas), (places, 1, 1))).astype(np.complex64)
        return Filters(moments.span, moments.clusters, estimator * served[:, None], np.arange(users), whitening, 0.0)
