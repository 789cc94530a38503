"""What the users send: random pilots, then random data."""

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..kernels.propagate import modulate
from ..kernels.random import pilot_schedule
from ..modulation import constellation
from .draws import Draws, Purpose, integers


class Transmitters:
    def __init__(self, air: Air, draws: Draws) -> None:
        self._air, self._draws = air, draws
        self._points = constellation(air.modulation)
        self._pilot_samples = np.arange(air.pilot_length)[:, None]
        self._turns = np.exp(-2j * np.pi * np.arange(air.pilot_length) / air.pilot_length).astype(np.complex64)

    def send(self, span: Span) -> tuple[Array, Array]:
        """The data's bits, uint8 [frame, position, data sample, user], and all samples [block, sample, user]."""
        air = self._air
        index, sign = pilot_schedule(air.seed, air.schedule_blocks(span), air.users, air.pilot_length)
        pilots = sign[:, None] * self._turns.take(index[:, None] * self._pilot_samples, mode="wrap")
        keys = self._draws.keys(Purpose.SYMBOLS, np.arange(span.first, span.end))
        labels = integers(keys, len(self._points), air.frame_blocks, air.data_samples, air.users)
        return labels, modulate(pilots, labels.reshape(-1, air.data_samples, air.users), self._points)
