"""How many passes an iterative detector may take."""

import time
from typing import Any

from rxpipe import Setup, Span

_HURRY_FROM, _HURRY_UNTIL = 0.3, 0.8  # shares of the allowed delay, over which passes are given up


class PassBudget:
    """In real time, frames that have waited get fewer passes, so that none need be dropped."""

    def __init__(self, setup: Setup, most: int) -> None:
        self._setup, self._most = setup, most
        self._blocks = self._passes = self._hurried = 0

    def allowed(self, span: Span) -> int:
        if not self._setup.realtime:
            return self._most
        delay = (time.monotonic() - span.arrival) / self._setup.max_delay
        passes = round(self._most * min(max((_HURRY_UNTIL - delay) / (_HURRY_UNTIL - _HURRY_FROM), 0), 1))
        self._hurried += span.count * self._setup.air.frame_blocks * (passes < self._most)
        return passes

    def spend(self, blocks: int, passes: int) -> None:
        self._blocks += blocks
        self._passes += passes

    def report(self) -> dict[str, Any]:
        return {"passes": {"mean": self._passes / max(self._blocks, 1), "hurried_blocks": self._hurried}}
