"""Joins the radios' own estimates with weights that suit each block."""

from typing import Literal

import numpy as np

from rxpipe import Block, setting

from ..detection.confidence import Confidence
from ..detection.fusion import calibrated_estimates
from ..kernels import by_user, cluster_weights
from ..kernels.compiler import load_kernels
from ..messages import Estimates, LocalCouplings, LocalEstimates
from .mean_weights import MeanWeights


class ClusterFusion(Block):
    """Weighs a user's radios in each block, so that the other users that they share cancel."""

    weights: Literal["block", "lsfd"] = setting("block", "The best for each block, or the same from their means.")

    inputs = {"local": LocalEstimates, "couplings": LocalCouplings}
    outputs = {"estimates": Estimates}
    gathers = ("local", "couplings")
    spares_radios = True

    def prepare(self) -> None:
        load_kernels(by_user.SUM_KERNELS, cluster_weights.KERNELS)
        self._confidence = Confidence(self.air, usual_excess_db=0)
        self._served: list[list[int]] | None = None

    def process(self, local: tuple[LocalEstimates, ...], couplings: tuple[LocalCouplings, ...]) -> Estimates:
        air, span = self.air, local[0].span
        blocks = span.count * air.frame_blocks
        if self._served != (served := [radio.users for radio in couplings]):
            self._served, self._weights = served, cluster_weights.ClusterWeights(served, air.users)
            self._means = MeanWeights(np.array([user for users in served for user in users], np.int64), air.users)
        variances = np.concatenate([radio.variance.reshape(blocks, len(radio.users)) for radio in couplings], axis=1)
        if self.weights == "lsfd":
            weights, predicted = self._means(variances, span.count)
        else:
            gains = [radio.couplings.reshape(blocks, len(radio.users) ** 2) for radio in couplings]
            weights, predicted = self._weights(np.concatenate(gains, axis=1), variances)
        sums, factors = by_user.UserSums(blocks, air.data_samples, air.users), np.zeros(predicted.shape, np.complex64)
        for radio in (radio for radio in local if radio.users):
            own, weights = np.split(weights, [len(radio.users)], axis=1)
            users, heard = np.array(radio.users), radio.weights.reshape(own.shape)
            factors[:, users] = own.conj() / np.where(heard > 0, heard, 1)
            sums.add(radio.numerators.reshape(blocks, air.data_samples, len(users)), users, factors)
        return calibrated_estimates(span, sums.total(), predicted, self._confidence)
