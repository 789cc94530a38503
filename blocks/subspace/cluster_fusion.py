"""Joins the radios' estimates with weights that suit each block."""

from collections.abc import Sequence

import numpy as np

from rxpipe import Block

from ..detection.confidence import Confidence
from ..detection.fusion import calibrated_estimates
from ..kernels import by_user, cluster_weights
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Estimates, LocalCouplings, LocalEstimates


class Weigher:
    """Follows whom the radios serve."""

    def __init__(self, users: int) -> None:
        load_kernels(cluster_weights.KERNELS)
        self._users = users
        self._served: list[list[int]] | None = None

    def __call__(self, radios: Sequence[LocalCouplings]) -> tuple[list[Array], Array]:
        """Each radio's weights w [block, listed user], and the variances [block, user] that they give."""
        if self._served != (served := [radio.users for radio in radios]):
            self._served, self._weights = served, cluster_weights.ClusterWeights(served, self._users)
            self._starts = np.cumsum([len(users) for users in served[:-1]], dtype=np.int64)
        blocks = radios[0].variance.shape[0] * radios[0].variance.shape[1]
        couplings = np.concatenate([r.couplings.reshape(blocks, len(r.users) ** 2) for r in radios], axis=1)
        variances = np.concatenate([r.variance.reshape(blocks, len(r.users)) for r in radios], axis=1)
        weights, variance = self._weights(couplings, variances)
        return np.split(weights, self._starts, axis=1), variance


class ClusterFusion(Block):
    """Weighs a user's radios in each block, so that the other users that they share cancel."""

    inputs = {"local": LocalEstimates, "couplings": LocalCouplings}
    outputs = {"estimates": Estimates}
    gathers = ("local", "couplings")
    spares_radios = True

    def prepare(self) -> None:
        load_kernels(by_user.SUM_KERNELS)
        self._weigher, self._confidence = Weigher(self.air.users), Confidence(self.air, usual_excess_db=0)

    def process(self, local: tuple[LocalEstimates, ...], couplings: tuple[LocalCouplings, ...]) -> Estimates:
        air, span = self.air, local[0].span
        weights, predicted = self._weigher(couplings)
        sums = by_user.UserSums(blocks := len(predicted), air.data_samples, air.users)
        factors = np.zeros((blocks, air.users), np.complex64)
        for radio, own in zip(local, weights, strict=True):
            if radio.users:
                users, gains = np.array(radio.users), radio.weights.reshape(own.shape)
                factors[:, users] = own.conj() / np.where(gains > 0, gains, 1)
                sums.add(radio.numerators.reshape(blocks, air.data_samples, len(users)), users, factors)
        return calibrated_estimates(span, sums.total(), predicted, self._confidence)
