"""Undoes the turn that a user's own carrier offset and delay give its estimates inside a block."""

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array


class Derotation:
    """The channel estimates hold at the middle of the pilots, so the turn counts from there."""

    def __init__(self, air: Air) -> None:
        places = np.stack(np.divmod(np.arange(air.block_samples), air.block_subcarriers), axis=1)
        self._places = places[air.pilot_length :] - places[: air.pilot_length].mean(axis=0)
        self._made_for = b""

    def apply(self, symbols: Array, user_turns: Array) -> None:
        """In place, to [block, data sample, user]."""
        if self._made_for != (key := user_turns.tobytes()):
            self._made_for, self._factors = key, np.exp(-2j * np.pi * self._places @ user_turns.T).astype(np.complex64)
        symbols *= self._factors
