"""Sends the estimates to GNU Radio."""

import dataclasses

import numpy as np

from rxpipe import Air, Sink, setting

from ..formats.address import Address, foreign_address, sending_address
from ..formats.gnuradio_wire import Tag, header_bytes
from ..formats.samples import CF32, raw_bytes
from ..formats.sender import Pusher
from ..messages import Estimates


class EstimatesGnuRadio(Sink):
    """Feeds a ZeroMQ PULL source. An item is a complex vector with one estimate for each user."""

    address: str = setting(dataclasses.MISSING, "Where to listen: gnuradio+push://HOST:PORT.")
    expose: bool = setting(False, "Allow an address that other machines can reach.")
    tags: bool = setting(True, "Send tags, which show gaps. The source's Pass Tags must be the same.")

    inputs = {"estimates": Estimates}
    worker = "sink"

    def check(self, air: Air) -> None:
        self._parsed()

    def prepare(self) -> None:
        self._frame_items = self.air.frame_blocks * self.air.data_samples
        self._pusher = Pusher(self._parsed(), self.setup, self._frame_items * self.air.users * CF32.size)
        self._next_frame: int | None = None

    def process(self, estimates: Estimates) -> None:
        estimates.require_shape(self.air)
        first, end = int(estimates.span.first), int(estimates.span.end)
        header = header_bytes(first * self._frame_items, self._tags(first, end)) if self.tags else b""
        message = header + raw_bytes(np.asarray(estimates.symbols, CF32.dtype))
        if self._pusher.push([message], (end - first) * self.air.frame_blocks):
            self._next_frame = end

    def finish(self) -> None:
        self._pusher.flush()

    def close(self) -> None:
        self._pusher.close()

    def _parsed(self) -> Address:
        return sending_address(foreign_address(self.address, ("gnuradio+push",)), self.expose)

    def _tags(self, first: int, end: int) -> list[Tag]:
        """GNU Radio ignores a jump in the header's index, so a gap needs tags of its own."""
        air, item, tags = self.air, first * self._frame_items, []
        if first != self._next_frame:
            seconds, fraction = divmod(first * air.frame_seconds, 1.0)
            tags += [Tag(item, "rx_time", (int(seconds), fraction))]
            tags += [Tag(item, "rx_rate", self._frame_items / air.frame_seconds)]
            if self._next_frame is not None:
                tags += [Tag(item, "gap", (first - self._next_frame) * air.frame_blocks)]
        return tags + [Tag(frame * self._frame_items, "block", frame * air.frame_blocks) for frame in range(first, end)]
