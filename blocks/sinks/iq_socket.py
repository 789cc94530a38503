"""Sends antenna samples to another program."""

import dataclasses

from rxpipe import Air, Sink, setting

from ..formats.address import sending_address
from ..formats.samples import CF32, type_of
from ..formats.sender import Sender
from ..messages import Frames


class IqSocket(Sink):
    """Sends frames as slots, in their own sample type, to a receiver that connects."""

    address: str = setting(dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH.")
    expose: bool = setting(False, "Allow an address that other machines can reach.")

    inputs = {"frames": Frames}
    worker = "sink"

    def check(self, air: Air) -> None:
        sending_address(self.address, self.expose)

    def prepare(self) -> None:
        address = sending_address(self.address, self.expose)
        self._sender = Sender(address, self.setup, "slots", self.air.frame_samples * CF32.size)

    def process(self, frames: Frames) -> None:
        air, slots = self.air, frames.span.in_slots(self.air.block_slots)
        self._sender.send(
            slots.first,
            slots.count,
            frames.span.count * air.frame_blocks,
            [frames.samples],
            dtype=type_of(frames.samples).name,
            shape=[int(slots.count), air.subcarriers, air.channels],
        )

    def finish(self) -> None:
        self._sender.finish()

    def close(self) -> None:
        self._sender.close()
