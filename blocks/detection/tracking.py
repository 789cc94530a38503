"""What one frame's channel estimates say about the next frame's."""

import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array, round_up
from ..kernels.iterate import Detection
from ..saved import attributes, restore

_ROUND = 16  # frames between decisions; a multiple of every batch, so that batching changes nothing
_FADING = 0.9  # of the evidence, with each frame that is looked at
_LEAST_CORRELATION = 0.3  # below it, a start from the last frame brings more noise than help
_SIGNIFICANCE = 4.0  # the squared correlation times the pairs seen; chance gives at most 1 on average
_MOST_PILOT_ERROR = 0.25  # a lock on the wrong user or rotation gives about 2
_MOST_VARIANCE = 0.3
_SLOPE_EVIDENCE = 1.5  # times what chance explains
_SAVED = ("overlap", "pairs", "slopes")


class Tracker:
    """Measures each user's correlation from frame to frame, and whether channels slope inside a block.

    While it sees no correlation it looks at two frames of each round, and frames can be detected together.
    Only an estimate that reproduces its user's pilots is carried on, so a wrong lock ends with its frame.
    """

    def __init__(self, air: Air, enabled: bool = True) -> None:
        self._air, self._enabled = air, enabled
        self.following = self.sloped = False
        self._last_frame: int | None = None
        self._last = np.zeros((air.frame_blocks, air.channels, round_up(air.users, 8)), np.complex64)
        self._last_scale = np.zeros((air.frame_blocks, air.users), np.float32)  # 1 / norm, or 0 where not trusted
        self._overlap, self._pairs = np.zeros(air.users, np.complex64), np.zeros(air.users, np.float32)
        self._correlation: Array = self._overlap
        self._slopes = 1.0

    def start(self, span: Span) -> tuple[Array, Array, Array]:
        """For the blocks of these frames: earlier channels, the factors [block, user] that carry them over, and
        whether to fit slopes. While `following`, the span is one frame."""
        blocks = span.count * self._air.frame_blocks
        sloped = np.full(blocks, self.sloped)
        if self._enabled and span.end % _ROUND == 0:
            sloped[-self._air.frame_blocks :][:2] = True  # to see whether they would help
        if self.following and self._last_frame == span.first - 1:
            return self._last.copy(), (self._last_scale > 0) * self._correlation, sloped
        return (
            np.zeros((blocks, *self._last.shape[1:]), np.complex64),
            np.zeros((blocks, self._air.users), np.complex64),
            sloped,
        )

    def forget_last(self) -> None:
        self._last_frame = None

    def learn(self, span: Span, detection: Detection, channels: Array) -> None:
        width = self._air.frame_blocks
        for frame in range(span.first, span.end) if self._enabled else ():
            rows = slice((frame - span.first) * width, (frame - span.first + 1) * width)
            if self.following or frame % _ROUND >= _ROUND - 2:
                trusted = (detection.pilot_error[rows] < _MOST_PILOT_ERROR) & (
                    detection.variance[rows] < _MOST_VARIANCE
                )
                self._compare(frame, channels[rows], trusted)
            if frame % _ROUND == _ROUND - 1:
                self._decide(detection.slopes[rows])

    def state(self) -> dict[str, Any]:
        return attributes(self, _SAVED)

    def load(self, state: Mapping[str, Array]) -> None:
        restore(self, _SAVED, state)
        self._decide(np.empty(0))

    def _compare(self, frame: int, channels: Array, trusted: Array) -> None:
        users = self._air.users
        norms = np.sqrt(np.vecdot(channels.mT, channels.mT).real[:, :users])
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=trusted & (norms > 0))
        if self._last_frame == frame - 1:
            both = scale * self._last_scale
            overlaps = np.vecdot(self._last.mT, channels.mT)[:, :users]
            self._overlap = _FADING * self._overlap + (overlaps * both).sum(axis=0)
            self._pairs = _FADING * self._pairs + (both > 0).sum(axis=0, dtype=np.float32)
        self._last_frame, self._last, self._last_scale = frame, channels, scale

    def _decide(self, slopes: Array) -> None:
        correlation = self._overlap / np.maximum(self._pairs, 1)
        helps = (abs(correlation) > _LEAST_CORRELATION) & (abs(correlation) ** 2 * self._pairs > _SIGNIFICANCE)
        self._correlation, self.following = correlation * helps, bool(helps.any())
        if fitted := [ratio for ratio in slopes.tolist() if ratio > 0]:
            self._slopes += 0.25 * (statistics.median(fitted) - self._slopes)
        self.sloped = self._slopes > _SLOPE_EVIDENCE
