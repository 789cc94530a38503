"""Which radios serve each user."""

import numpy as np

from rxpipe import Air, Block, setting

from ..kernels.arrays import Array
from ..messages import SampledPilots, ServedPilots
from .gains import GainTracker
from .serving import SERVING_DOC, Serving, listed_clusters, strongest_clusters

_GAIN_MEMORY = 4000  # blocks
_LONGEST_REVIEW = 128  # frames
_LOYALTY = 0.5  # a serving radio's gain counts this much more, so that near ties do not flap


class Clusters(Block):
    """Chooses each user's serving radios: all, those listed, or the strongest as learnt from the stream."""

    serving: Serving = setting("all", SERVING_DOC)

    inputs = {"sampled": SampledPilots}
    outputs = {"served": ServedPilots}
    worker = "slow"

    def check(self, air: Air) -> None:
        listed_clusters(self.serving, air)

    def prepare(self) -> None:
        self._clusters = listed_clusters(self.serving, self.air)
        self._fixed = not isinstance(self.serving, int) or self.serving == self.air.radios
        self._gains = GainTracker(self.air, _GAIN_MEMORY)
        self._unread: list[tuple[Array, Array]] = []
        self._frames = self._review_at = 0

    def process(self, sampled: SampledPilots) -> ServedPilots:
        span, vectors, index = sampled.span, sampled.vectors, sampled.index
        if not self._fixed:
            if self._frames == 0:
                one_frame = len(index) // span.count
                self._unread.append((vectors[:one_frame], index[:one_frame]))
            if span.first >= self._review_at:
                self._review(span.first)
            self._unread.append((vectors, index))
            self._frames += span.count
        return ServedPilots(span, vectors, index, self._clusters, self._fixed)

    def _review(self, frame: int) -> None:
        self._gains.learn(*map(np.concatenate, zip(*self._unread, strict=True)))
        self._unread.clear()
        gains = self._gains.lower_bounds()
        if self._frames:
            serving = np.arange(self.air.users)[:, None], self._clusters
            gains[serving] += _LOYALTY * np.abs(gains[serving])
        self._clusters = strongest_clusters(gains, self._clusters.shape[1])
        self._review_at = self.air.batch_end(frame + min(self._frames // 4, _LONGEST_REVIEW - 1))
