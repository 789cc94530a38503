"""What one frame's channel estimates say about the next frame's."""

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array, round_up
from ..kernels.iterate import Detection

_FADING = 0.9  # a frame, of the evidence
_LEAST_CORRELATION = 0.3  # below it, a start from the last frame brings more noise than help
_MOST_PILOT_ERROR = 0.25  # a lock on the wrong user or rotation gives about 2
_MOST_VARIANCE = 0.3
_SLOPE_EVIDENCE = 1.5  # times what chance explains


class Tracker:
    """Measures each user's correlation from frame to frame, and whether channels slope inside a block.

    Only an estimate that reproduces its user's pilots is carried on, so a wrong lock ends with its frame.
    """

    def __init__(self, air: Air) -> None:
        self.channels = np.zeros((air.frame_blocks, air.channels, round_up(air.users, 8)), np.complex64)
        self._users, self._next_frame = air.users, 0
        self._last = self.channels[:, :, : air.users].copy()
        self._last_scale = np.zeros((air.frame_blocks, air.users), np.float32)  # 1 / norm, or 0 where not trusted
        self._overlap, self._pairs = np.zeros(air.users, np.complex64), np.zeros(air.users, np.float32)
        self._slopes = 1.0

    @property
    def sloped(self) -> bool:
        return self._slopes > _SLOPE_EVIDENCE

    def carry(self, frame: int) -> Array:
        """The factors [position, user] that predict this frame's channels from `channels`; 0 where nothing does."""
        if frame != self._next_frame:
            self._last_scale[:] = 0
        self._next_frame = frame + 1
        correlation = self._overlap / (self._pairs + 0.01)
        return (self._last_scale > 0) * (correlation * (abs(correlation) > _LEAST_CORRELATION))

    def learn(self, detection: Detection) -> None:
        """From a frame whose estimates are now in `channels`."""
        now = self.channels[:, :, : self._users]
        trusted = (detection.pilot_error < _MOST_PILOT_ERROR) & (detection.variance < _MOST_VARIANCE)
        norms = np.sqrt(np.vecdot(now, now, axis=1).real)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=trusted & (norms > 0))
        both = scale * self._last_scale
        self._overlap = _FADING * self._overlap + (np.vecdot(self._last, now, axis=1) * both).sum(axis=0)
        self._pairs = _FADING * self._pairs + (both > 0).sum(axis=0, dtype=np.float32)
        self._last, self._last_scale = now.copy(), scale
        if (slopes := float(detection.slopes[0])) > 0:
            self._slopes += (1 - _FADING) * (slopes - self._slopes)
