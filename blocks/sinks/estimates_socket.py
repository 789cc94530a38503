"""Sends the estimates to another program."""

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
        blocks, *arrays = estimates.rows(self.air)
        count = len(blocks)
        self._sender.send(int(blocks[0]), count, count, arrays, dtype=CF32.name, shape=list(arrays[0].shape))
