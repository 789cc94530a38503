"""Reports the users that no radio can serve."""

import logging
from typing import Any

import numpy as np

from rxpipe import Air, Block

from ..assignment import OUTAGE, PILOT
from ..messages import Frames
from ..training import require_assigned_pilots

_log = logging.getLogger("rxpipe")


class Outage(Block):
    """Counts the frames that each user spends in outage, and warns of the first."""

    inputs = {"frames": Frames}

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)

    def prepare(self) -> None:
        self._frames = np.zeros(self.air.users, np.int64)

    def process(self, frames: Frames) -> None:
        if frames.assignment is None:
            return
        out = frames.assignment[:, PILOT] == OUTAGE
        if out.any() and not self._frames.any():
            _log.warning(
                "User %d is in outage in frame %d: no radio that hears it has a free pilot. The summary counts all.",
                *(out.argmax(), frames.span.first),
            )
        self._frames += out * frames.span.count

    def report(self) -> dict[str, Any]:
        return {"outage_frames": self._frames.tolist()}
