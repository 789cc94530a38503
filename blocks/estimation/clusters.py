"""Which radios serve each user."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rxpipe import Air, Block, setting

from ..absence import flags
from ..footprint import check_covariances
from ..kernels.arrays import Array
from ..messages import SampledPilots, ServedPilots
from ..saved import Scale, attributes, require, restore
from .gains import GAIN_MEMORY, GainTracker, merits_of
from .serving import SERVING_DOC, Serving, listed_clusters, require_clusters, strongest_clusters

_LONGEST_REVIEW = 128  # frames


class Clusters(Block):
    """Chooses each user's serving radios: all, those listed, or the strongest as learnt from the stream."""

    serving: Serving = setting("all", SERVING_DOC)

    inputs = {"sampled": SampledPilots}
    outputs = {"served": ServedPilots}
    worker = "slow"

    def check(self, air: Air) -> None:
        check_covariances(air, listed_clusters(self.serving, air).shape[1], copies=6)

    def prepare(self) -> None:
        self._clusters = listed_clusters(self.serving, self.air)
        self._fixed = not isinstance(self.serving, int) or self.serving == self.air.radios
        self._gains = GainTracker(self.air, GAIN_MEMORY)
        self._unread: list[tuple[Array, Array]] = []
        self._frames = self._review_at = 0
        self._scale = Scale(self.setup)

    def save_state(self) -> dict[str, Any]:
        if self._fixed:
            return {}
        return attributes(self, ("clusters", "frames")) | self._gains.state() | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        if not self._fixed:
            restore(self, ("clusters", "frames"), state)
            require_clusters(self._clusters, self.air)
            require(self._clusters >= 0, "clusters")
            self._gains.load(state)
            self._scale.load(state)

    def process(self, sampled: SampledPilots) -> ServedPilots:
        span, vectors, index = sampled.span, sampled.vectors, sampled.index
        if not self._fixed:
            if self._scale.changed(vectors):
                self.prepare()
            if not self._unread:
                one_frame = len(index) // span.count
                self._unread.append((vectors[:one_frame], index[:one_frame]))
            if span.first >= self._review_at:
                self._review(span.first, sampled.absent)
            self._unread.append((vectors, index))
            self._frames += span.count
        return ServedPilots(span, vectors, index, self._clusters, self._fixed)

    def _review(self, frame: int, absent: Sequence[int]) -> None:
        self._gains.learn(*map(np.concatenate, zip(*self._unread, strict=True)))
        self._unread.clear()
        merits = merits_of(*self._gains.estimates(), self._clusters if self._frames else None)
        if absent:
            # An absent radio joins no cluster. It keeps its place, and so its statistics, while another serves there.
            stays = np.zeros(merits.shape, bool)
            served = ~np.isin(self._clusters, absent).all(axis=1, keepdims=True) & (self._frames > 0)
            np.put_along_axis(stays, self._clusters, served, axis=1)
            merits[flags(self.air, absent) & ~stays] = -np.inf
            gains = self._gains.estimates()[0]
            merits = np.where(served | (merits == -np.inf) | (self._frames == 0), merits, gains)
        self._clusters = strongest_clusters(merits, self._clusters.shape[1])
        self._review_at = self.air.batch_end(frame + min(self._frames // 4, _LONGEST_REVIEW - 1))
