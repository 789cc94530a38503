"""Sends the estimates to another program."""

import dataclasses

import numpy as np

from rxpipe import Air, Sink, setting

from ..formats.address import sending_address
from ..formats.samples import CF32
from ..formats.sender import Sender
from ..messages import Estimates


class EstimatesSocket(Sink):
    """Sends the estimates, their variances and the radios that took part to a consumer that connects."""

    address: str = setting(dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH.")
    expose: bool = setting(False, "Allow an address that other machines can reach.")

    inputs = {"estimates": Estimates}
    worker = "sink"

    def check(self, air: Air) -> None:
        sending_address(self.address, self.expose)

    def prepare(self) -> None:
        air = self.air
        frame_bytes = air.frame_blocks * air.data_samples * air.users * CF32.size
        self._sender = Sender(sending_address(self.address, self.expose), self.setup, "estimates", frame_bytes)

    def process(self, estimates: Estimates) -> None:
        estimates.require_shape(self.air)
        air, span = self.air, estimates.span
        first, blocks = span.first * air.frame_blocks, int(span.count) * air.frame_blocks
        arrays = [
            np.asarray(estimates.symbols, CF32.dtype),
            np.asarray(estimates.variance, "<f4"),
            np.ones((blocks, air.radios), np.uint8),
        ]
        self._sender.send(first, blocks, blocks, arrays, dtype=CF32.name, shape=[blocks, air.data_samples, air.users])

    def finish(self) -> None:
        self._sender.finish()

    def close(self) -> None:
        self._sender.close()
