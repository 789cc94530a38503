"""The sink of a run that has no output."""

from rxpipe import Sink

from ..messages import Estimates


class Discard(Sink):
    """Throws the estimates away. They still count as delivered."""

    inputs = {"estimates": Estimates}

    def process(self, estimates: Estimates) -> None:
        """Keeps nothing."""
