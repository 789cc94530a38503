"""The head of the slow path: which radios serve each user, and which blocks to learn from."""

import numpy as np

from rxpipe import Air, Block, Span, setting

from ..kernels.arrays import Array
from ..messages import Pilots, ServedPilots
from .gains import GainTracker
from .serving import SERVING_DOC, Serving, listed_clusters, strongest_clusters

_GAIN_MEMORY = 4000  # blocks
_LONGEST_REVIEW = 64  # frames
_LOYALTY = 0.5  # a serving radio's gain counts this much more, so that near ties do not flap


class Clusters(Block):
    """Chooses each user's serving radios, and samples the blocks that statistics are learnt from."""

    serving: Serving = setting("all", SERVING_DOC)
    sampled_blocks: int = setting(10, "Most blocks of a frame to learn from, after the first ones.", least=1)
    first_blocks: int = setting(10000, "How many blocks at the start are all learnt from.", least=0)

    inputs = {"pilots": Pilots}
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
        self._sampling = False

    def process(self, pilots: Pilots) -> ServedPilots:
        span = pilots.span
        # Choices fall on batch edges, or they would depend on how the frames came.
        if span.first % self.air.batch_frames == 0:
            self._sampling = self._frames * self.air.frame_blocks >= self.first_blocks
        if not self._fixed:
            if self._frames == 0:
                self._unread.append(self._sample(pilots, span.part(span.first, span.first + 1)))
            if span.first >= self._review_at:
                self._review(span.first)
        vectors, index = self._sample(pilots, span)
        if not self._fixed:
            self._unread.append((vectors, index))
        self._frames += span.count
        return ServedPilots(span, vectors, index, self._clusters, self._fixed)

    def _sample(self, pilots: Pilots, span: Span) -> tuple[Array, Array]:
        width, vectors, index = self.air.frame_blocks, pilots.vectors[: span.count], pilots.index[: span.count]
        if self._sampling and self.sampled_blocks < width:
            frames = np.arange(span.count)[:, None]
            # The comb moves along the band from frame to frame.
            positions = (np.arange(self.sampled_blocks) * width // self.sampled_blocks + frames + span.first) % width
            vectors, index = vectors[frames, positions], index[frames, positions]
        return vectors.reshape(-1, *vectors.shape[2:]), index.reshape(-1, self.air.users)

    def _review(self, frame: int) -> None:
        self._gains.learn(*map(np.concatenate, zip(*self._unread, strict=True)))
        self._unread.clear()
        gains = self._gains.lower_bounds()
        if self._frames:
            serving = np.arange(self.air.users)[:, None], self._clusters
            gains[serving] += _LOYALTY * np.abs(gains[serving])
        self._clusters = strongest_clusters(gains, self._clusters.shape[1])
        self._review_at = self.air.batch_end(frame + min(self._frames // 4, _LONGEST_REVIEW - 1))
