"""How long a radio is waited for once the others have sent."""

from typing import NamedTuple

from rxpipe import Setup

WAIT_HELP = "Several inputs: seconds to wait for one that stops. Real time waits at most 0.4 of run.max_delay."

_SHARE_OF_DELAY = 0.4
_BUSY_GRACE = 1.5  # for an input whose samples may only be unread


class Deadline(NamedTuple):
    seconds: float
    patience: float  # before the others go where the radio cannot follow
    realtime: bool

    @classmethod
    def of(cls, setup: Setup, wait: float, patience: float) -> "Deadline":
        return cls(min(wait, _SHARE_OF_DELAY * setup.max_delay) if setup.realtime else wait, patience, setup.realtime)

    def due(self, arrival: float, quiet_since: float, busy: bool) -> float:
        """Real time counts from the `arrival` of the others' samples. Otherwise only silence counts."""
        if self.realtime:
            return arrival + self.seconds * (_BUSY_GRACE if busy else 1)
        return quiet_since + self.seconds
