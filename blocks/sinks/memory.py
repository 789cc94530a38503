"""Hands the estimates to a Python program."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rxpipe import Sink

from ..messages import Estimates


class MemorySink(Sink):
    """`Receiver.run` makes a subclass with a `deliver`."""

    inputs = {"estimates": Estimates}
    worker = "sink"

    deliver: ClassVar[Callable[..., None]]

    def process(self, estimates: Estimates) -> None:
        # Copies, as the caller may write to them while the scorer still reads.
        type(self).deliver(*(np.array(rows) for rows in estimates.rows(self.air)))
