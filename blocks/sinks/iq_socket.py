"""Sends antenna samples to another program."""

from ..formats.samples import CF32, type_of
from ..messages import Frames
from .outputs import SocketSink


class IqSocket(SocketSink):
    """Sends frames as slots, in their own sample type, to a receiver that connects."""

    inputs = {"frames": Frames}

    def prepare(self) -> None:
        self._listen("slots", self.air.frame_samples * CF32.size)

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
