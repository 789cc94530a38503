"""What the live view shows, from one look at a run to the next."""

import base64
from collections import defaultdict, deque
from typing import Any

from ..runtime.meters import Meter
from ..runtime.outcome import Outcome
from ..runtime.plan import Plan
from ..runtime.wording import describe_air

_LOOK_SECONDS = 0.5
_HISTORY = 240  # looks


class View:
    """`state` is replaced whole and never changed, so another thread may read it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._shown = plan, plan.merged().nodes
        self._history: deque[list[float | None]] = deque(maxlen=_HISTORY)
        self._meters: dict[str, Meter] = {}
        self._seconds, self._delivered, self._dropped = 0.0, 0, 0
        self._absent = [0] * plan.air["radios"]
        self._air = describe_air(Outcome(plan).air)
        self.state: dict[str, Any] = {"flowgraph": plan.name, "air": self._air, "started": False}

    def look(self, outcome: Outcome) -> None:
        if (seconds := outcome.wall_seconds - self._seconds) < _LOOK_SECONDS:
            return
        air, dropped, absent = outcome.air, outcome.dropped, outcome.absent_by_radio
        delivered, glimpse = outcome.delivered - self._delivered, outcome.sink_meter.glimpse
        latency = glimpse.get("latency_ms", [None, None]) if delivered else [None, None]
        self._history.append([outcome.wall_seconds, *latency, (dropped.total() - self._dropped) / seconds])
        self.state = {
            "flowgraph": self._plan.name,
            "air": self._air,
            "started": True,
            "speed": delivered / air.frame_blocks * air.frame_seconds / seconds,
            "delivered": outcome.delivered,
            "degraded": outcome.degraded,
            "dropped": dict(dropped),
            "history": list(self._history),
            "users": air.users,
            "sinr_db": glimpse.get("sinr_db", []),
            "points": base64.b64encode(glimpse.get("points", b"")).decode(),
            "radios": [_radio(now - then, delivered) for now, then in zip(absent, self._absent, strict=True)],
            "loads": self._loads(outcome.meters, seconds),
        }
        self._seconds, self._delivered, self._dropped = outcome.wall_seconds, outcome.delivered, dropped.total()
        self._meters, self._absent = outcome.meters, absent

    def _loads(self, meters: dict[str, Meter], seconds: float) -> list[tuple[str, str, float]]:
        """As in the profiler, instances that take turns add up, and of those side by side the busiest counts."""
        work: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for node in self._plan.nodes:
            before = self._meters[node.name].work if self._meters else 0
            work[self._plan.shown_name(node)][node.worker] += meters[node.name].work - before
        return [(node.name, node.worker, min(max(*work[node.name].values(), 0) / seconds, 1)) for node in self._shown]


def _radio(absent: int, delivered: int) -> str:
    if not delivered:
        return "waiting"
    return "receiving" if absent <= 0 else "absent" if absent >= delivered else "patchy"
