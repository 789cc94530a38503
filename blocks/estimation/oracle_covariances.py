"""The exact covariances: the best that learning them could give."""

import math

import numpy as np

from rxpipe import Air, Block, Span, UsageError, setting

from ..footprint import check_covariances
from ..kernels.arrays import Array, cluster_channels
from ..messages import Covariances, Truth
from .serving import SERVING_DOC, Serving, block_diagonal, listed_clusters, serves_of, strongest_clusters


def require_unshifted(truth: Truth) -> None:
    if truth.shifted:
        raise UsageError(
            "An oracle is told the channels before synchronisation and any delay, carrier or clock offset, so it "
            'cannot decode this stream. Remove air.preamble and those traffic keys, or use the flowgraph "gevd".'
        )


def true_clusters(serving: Serving, truth: Truth, air: Air) -> Array:
    if not isinstance(serving, int):
        return listed_clusters(serving, air)
    powers = abs(truth.direct.reshape(air.users, air.radios, -1)) ** 2 + truth.scattered.diagonal(0, 2, 3).real
    return strongest_clusters(powers.sum(axis=2), serving)


class OracleCovariances(Block):
    """Takes the covariances from the truth, once for each period in which they hold."""

    inputs = {"truth": Truth}
    outputs = {"covariances": Covariances}
    worker = "slow"

    serving: Serving = setting("all", SERVING_DOC)

    def check(self, air: Air) -> None:
        check_covariances(air, listed_clusters(self.serving, air).shape[1], copies=2)

    def prepare(self) -> None:
        self._covered_until: int | None = None

    def process(self, truth: Truth) -> Covariances | None:
        require_unshifted(truth)
        first = truth.span.first if self._covered_until is None else self._covered_until
        if truth.steady_until <= first:
            return None
        self._covered_until = truth.steady_until
        span = Span(first, truth.steady_until - first, truth.span.arrival)
        clusters = true_clusters(self.serving, truth, self.air)
        direct, scattered = truth.direct.astype(np.complex128), truth.scattered.astype(np.complex128)

        own, others, everyone = [], [], np.arange(self.air.users)
        for user, cluster in enumerate(clusters):
            own.append(_on_cluster(direct, scattered, everyone == user, cluster))
            others.append(_on_cluster(direct, scattered, everyone != user, cluster))
        noisy_others = np.stack(others) + truth.noise_power * np.eye(len(others[0]))
        return Covariances(span, clusters, np.stack(own), noisy_others, true_residual(clusters, truth), math.inf)


def true_residual(clusters: Array, truth: Truth) -> Array:
    """At each radio, the covariance of the noise and of the users that it does not serve."""
    users, radios, antennas, _ = truth.scattered.shape
    unserved = ~serves_of(clusters, radios)
    rays = truth.direct.astype(np.complex128).reshape(users, radios, antennas)
    each = rays[..., None] * rays[:, :, None].conj() + truth.scattered
    return (each * unserved[..., None, None]).sum(axis=0) + truth.noise_power * np.eye(antennas)


def _on_cluster(direct: Array, scattered: Array, chosen: Array, cluster: Array) -> Array:
    """The sum of the chosen users' covariances over one cluster's antennas."""
    channels = cluster_channels(cluster[None], scattered.shape[2])[0]
    rays = direct[np.ix_(chosen, channels)] * (channels >= 0)
    blocks = scattered[np.ix_(chosen, cluster)].sum(axis=0) * (cluster >= 0)[:, None, None]
    return rays.T @ rays.conj() + block_diagonal(blocks[None])[0]
