"""Which deaths a real-time run goes on after, and what the new process is told."""

import logging
import os
import time
from collections import defaultdict

from ..errors import RunError
from .crew import Succession
from .meters import Meter
from .plan import Plan

log = logging.getLogger("rxpipe")

_FORGIVEN_SECONDS = 300.0


class Restarts:
    """Made as the stream begins."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._began = plan, time.monotonic()
        self._files = {path: _identity(path) for path in plan.files}
        self._deaths: dict[str, list[float]] = defaultdict(list)

    def grant(self, workers: list[str], death: str, meters: dict[str, Meter]) -> Succession:
        """Raises RunError if the run has to end instead."""
        plan, now, worker = self._plan, time.monotonic(), workers[0]
        if not plan.realtime or not plan.run["restarts"]:
            raise RunError(death)
        for node in plan.nodes:
            if node.worker in workers and not node.restartable:
                raise RunError(f"{death} Block '{node.name}' cannot take up a stream midway, so the run ends.")
        recent = self._deaths[worker] = [at for at in self._deaths[worker] if now - at < _FORGIVEN_SECONDS] + [now]
        if len(recent) > plan.run["restarts"]:
            raise RunError(f"{death} It has died {len(recent)} times, which is more than run.restarts allows.")
        log.warning("%s It is restarted.", death)
        written = [path for path, before in self._files.items() if _identity(path) not in (None, before)]
        return Succession(self._began, meters, written)


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
