"""The sinks of runs that have no output."""

from rxpipe import Sink

from ..messages import Estimates, Frames
from ..simulation.waveform import Waveform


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


class WaveformDiscard(Sink):
    """Throws generated samples away. It ends the empty flowgraph of the time domain, which has no front end."""

    inputs = {"waveform": Waveform}

    def process(self, waveform: Waveform) -> None:
        """Keeps nothing."""
