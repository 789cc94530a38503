"""From channel covariances to what the fast path applies."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from rxpipe import Air, Block, setting

from ..absence import cluster_flags
from ..kernels import matrices
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.matrices import Stack
from ..messages import Covariances, Filters
from .serving import block_diagonal, distinct_clusters, sum_at_radios


class MmseFilters(Block):
    """Makes the estimators E = √τ R (τ R + others)⁻¹, and whitens what the channel estimates leave unexplained.

    Combiner "w" suppresses the other users by their estimates, with one solve a block for each different cluster.
    "v" knows them by their covariance alone. "blended" moves from v to w as statistics grow, at a solve per user.
    """

    combiner: Literal["w", "v", "blended"] = setting("w", "Multi-user, single-user, or a blend of both.")

    inputs = {"covariances": Covariances}
    outputs = {"filters": Filters}
    worker = "slow"

    def prepare(self) -> None:
        load_kernels(matrices.KERNELS)

    def process(self, covariances: Covariances) -> Filters:
        return _filters(self.air, self.combiner, covariances)


def filters_without(air: Air, filters: Filters, absent: Sequence[int]) -> Filters:
    """The filters for the other radios. Those that do not tell what they were made from are only cut down."""
    missing = cluster_flags(air, filters.clusters, absent)
    kept = ~missing[:, :, None] & ~missing[:, None]
    if filters.combiner is None or filters.users is None or filters.others is None or filters.residual is None:
        return replace(filters, estimators=filters.estimators * kept)
    rest = filters.users * kept, filters.others * (kept | np.eye(missing.shape[1], dtype=bool)), filters.residual
    return _filters(air, filters.combiner, Covariances(filters.span, filters.clusters, *rest, filters.blocks))


def _filters(air: Air, combiner: str, covariances: Covariances) -> Filters:
    pilots, clusters = air.pilot_length, covariances.clusters
    users, others = Stack.of(covariances.users), Stack.of(covariances.others)
    whitener = (users * pilots + others).whitener()
    gain = (whitener @ users).H @ whitener
    # R - τ gain R, in the form that cancels nothing.
    errors = (gain @ others).array()
    errors = (errors + errors.conj().swapaxes(1, 2)) / 2
    estimators = (gain.array() * math.sqrt(pilots)).astype(np.complex64)
    groups, whitening, others_weight = _disturbance(air, combiner, covariances, errors)
    made = estimators, groups, whitening.astype(np.complex64), others_weight
    made_from = covariances.users, covariances.others, covariances.residual, covariances.blocks
    return Filters(covariances.span, clusters, *made, combiner, *made_from)


def _disturbance(air: Air, combiner: str, covariances: Covariances, errors: Array) -> tuple[Array, Array, float]:
    clusters, each_alone = covariances.clusters, np.arange(air.users)
    if combiner == "v":
        return each_alone, matrices.whitener(covariances.others + errors)[:, None], 0.0
    at_radios = covariances.residual + sum_at_radios(errors, clusters, air)
    if combiner == "w":
        distinct, groups = distinct_clusters(clusters)
        return groups, matrices.whitener(at_radios)[distinct], 1.0
    measured = min(0.99, 20 / math.sqrt(max(covariances.blocks, 1)))
    blend = measured * (covariances.others + errors) + (1 - measured) * block_diagonal(at_radios[clusters])
    return each_alone, matrices.whitener(blend)[:, None], 1 - measured
