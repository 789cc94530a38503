"""The sinks of runs that have no output."""

from rxpipe import Sink

from ..messages import Estimates, Frames


class Discard(Sink):
    """Throws the estimates away. They still count as delivered."""

    inputs = {"estimates": Estimates}

    def process(self, estimates: Estimates) -> None:
        """Keeps nothing."""


class IqDiscard(Sink):
    """Throws frames away. It ends the empty flowgraph that latencies are compared with."""

    inputs = {"frames": Frames}

    def process(self, frames: Frames) -> None:
        """Keeps nothing."""
