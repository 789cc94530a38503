"""Sends the estimates to another program."""

import numpy as np

from ..formats.samples import CF32
from ..messages import Estimates
from .outputs import SocketSink


class EstimatesSocket(SocketSink):
    """Sends the estimates, their variances and the radios that took part to a consumer that connects."""

    inputs = {"estimates": Estimates}

    def prepare(self) -> None:
        air = self.air
        frame_bytes = air.frame_blocks * air.data_samples * air.users * CF32.size
        self._listen("estimates", frame_bytes)

    def process(self, estimates: Estimates) -> None:
        estimates.require_shape(self.air)
        air, span = self.air, estimates.span
        first, blocks = span.first * air.frame_blocks, int(span.count) * air.frame_blocks
        arrays = [
            np.asarray(estimates.symbols, CF32.dtype),
            np.asarray(estimates.variance, "<f4"),
            estimates.radios(air),
        ]
        self._sender.send(first, blocks, blocks, arrays, dtype=CF32.name, shape=[blocks, air.data_samples, air.users])
