"""The turn that a user's own carrier offset and delay give its samples inside a block."""

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array


class UserTurns:
    """Estimates from the pilots hold at their middle, so the turn counts from there."""

    def __init__(self, air: Air) -> None:
        places = np.stack(np.divmod(np.arange(air.block_samples), air.block_subcarriers), axis=1)
        self._places = places - places[: air.pilot_length].mean(axis=0)
        self._made_for: bytes | None = None
        self.factors: Array | None = None  # [sample, user]

    def follow(self, user_turns: Array | None) -> bool:
        """Takes them as `Frames` holds them. Returns whether the factors have changed."""
        if (key := None if user_turns is None else user_turns.tobytes()) == self._made_for:
            return False
        self._made_for, self.factors = key, None
        if user_turns is not None:
            self.factors = np.exp(2j * np.pi * self._places @ user_turns.T).astype(np.complex64)
        return True
