"""What the radios' combiners share."""

from typing import ClassVar

import numpy as np

from rxpipe import Air, Block, Message

from ..detection.user_turns import UserTurns
from ..kernels import by_user, matrices
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Frames, LocalChannels, LocalEstimates
from ..training import require_pilots
from .serving import require_one_radio


class RadioCombiner(Block):
    outputs: ClassVar[dict[str, type[Message]]] = {"estimates": LocalEstimates}

    def check(self, air: Air) -> None:
        require_one_radio(air)
        require_pilots(air)

    def prepare(self) -> None:
        load_kernels(by_user.COMBINE_KERNELS, matrices.KERNELS)
        self._turns = UserTurns(self.air)

    def _nothing(self, local: LocalChannels, calibrated: bool) -> LocalEstimates:
        blocks = local.channels.shape[:2]
        numerators, gains = np.zeros((*blocks, self.air.data_samples, 0), np.complex64), np.zeros((*blocks, 0), "f4")
        return LocalEstimates(local.span, [], numerators, gains, local.radio, calibrated)

    def _combined(
        self, local: LocalChannels, frames: Frames, combiners: Array, gains: Array, calibrated: bool
    ) -> LocalEstimates:
        """`combiners` are [block, antenna, user], perhaps with spare users, and `gains` are [block, user]."""
        air, users, blocks = self.air, local.users, local.channels.shape[:2]
        grid = grid_of(frames.samples.shape, air.block_subcarriers)
        skip = air.block_samples - air.data_samples
        symbols = by_user.combine_by_user(frames.samples, grid, skip, combiners, len(users))
        self._turns.follow(frames.user_turns)
        if self._turns.factors is not None:
            symbols *= self._turns.factors[skip:, users].conj().T
        numerators = symbols.reshape(*blocks, len(users), -1).swapaxes(2, 3)
        return LocalEstimates(local.span, users, numerators, gains.reshape(*blocks, -1), local.radio, calibrated)
