"""The central combiners of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO"."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from rxpipe import Air, UsageError, setting

from ..absence import cluster_flags
from ..estimation.serving import SERVING_DOC, Serving, listed_clusters, radio_blocks, serves_of, strongest_clusters
from ..kernels import weights
from ..kernels.arrays import Array, cluster_channels
from ..messages import Channels, Covariances, Estimates, Frames, Weights
from .combiner import Combiner


class CentralCombiner(Combiner):
    """Combines each user's serving radios, knowing every user's channel estimate at all of them.

    "mmse" suppresses all users, and "p-mmse" those that share a radio with the user. "p-rzf" is that without regard
    to the estimates' errors. "mr" suppresses nobody.
    """

    combiner: Literal["p-mmse", "mmse", "p-rzf", "mr"] = setting("p-mmse", "The textbook's central combiners.")
    serving: Serving | None = setting(None, f"{SERVING_DOC} Unset: up to 3.")

    inputs = {"channels": Channels, "frames": Frames, "covariances": Covariances}

    def _listed(self, air: Air) -> Array:
        return listed_clusters(min(3, air.radios) if self.serving is None else self.serving, air)

    def check(self, air: Air) -> None:
        super().check(air)
        self._listed(air)

    def prepare(self) -> None:
        super().prepare()
        self._users: Array | None = None

    def process(  # type: ignore[override]
        self, channels: Channels, frames: Frames, covariances: Covariances
    ) -> Iterator[Estimates | Weights]:
        if covariances.users is not self._users:
            if any(
                each.clusters.shape[1] < self.air.radios or each.clusters.min() < 0 for each in (channels, covariances)
            ):
                raise UsageError(
                    'The central combiners need estimates at all radios. Set clusters.serving to "all", and choose '
                    "the radios that serve by combiner.serving."
                )
            self._follow(covariances)
        return self._combine(channels, frames)

    def _follow(self, covariances: Covariances) -> None:
        air, self._users = self.air, covariances.users
        users, others = covariances.users, covariances.others
        errors = radio_blocks(users @ np.linalg.solve(air.pilot_length * users + others, others), air.antennas)
        clusters = self._listed(air)
        if not isinstance(self.serving, list):
            clusters = strongest_clusters(
                np.einsum("krii->kr", radio_blocks(users, air.antennas)).real, len(clusters.T)
            )
        serves = serves_of(clusters, air.radios)
        heard = (serves @ serves.T | (self.combiner == "mmse")) & (self.combiner != "mr")
        if self.combiner.endswith("mmse"):
            disturbance = covariances.residual[clusters]
            disturbance += np.einsum("ki,ikpab->kpab", heard, errors[:, clusters])
        elif self.combiner == "p-rzf":
            disturbance = covariances.residual[clusters]
        else:  # a scale for the predicted error alone
            powers = np.einsum("krii->kr", radio_blocks(others, air.antennas)).real / air.antennas
            level = np.take_along_axis(powers, clusters, axis=1).mean(axis=1)
            disturbance = level[:, None, None, None] * np.tile(np.eye(air.antennas), (clusters.shape[1], 1, 1))
        self._whitening = np.tril(np.linalg.inv(np.linalg.cholesky(disturbance))).astype(np.complex64)
        self._groups, self._clusters = weights.plan_overheard(clusters, heard, air.radios), clusters
        self._columns = cluster_channels(clusters, air.antennas)

    def _solve(self, channels: Channels, flat: Array, absent: Sequence[int]) -> tuple[Array, Array]:
        if absent:
            flat = flat * ~cluster_flags(self.air, channels.clusters, absent)
        return weights.mmse_weights(flat, self._whitening, self._groups, 1.0)
