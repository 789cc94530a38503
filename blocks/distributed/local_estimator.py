"""Channel estimation with no help from other radios."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rxpipe import Message

from ..kernels.arrays import Array, by_block
from ..messages import LocalChannels, OverheardChannels, Pilots
from .moments import Residual
from .radio_estimator import Plan, RadioEstimator


class LocalEstimator(RadioEstimator):
    """MMSE channel estimates from a radio's own antennas, with covariances that it learns by GEVD."""

    outputs = {"local": LocalChannels, "overheard": OverheardChannels}
    optional = ("overheard",)

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._noise = Residual(self.air, self.memory)
        self._noise.leave_out(np.ones(self.air.users, bool))
        self._overheard: tuple[Plan, Plan] | None = None

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | self._noise.state("noise_")

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._noise.load(state, "noise_")

    def _add(self, plan: Plan | None, vectors: Array, index: Array, sign: Array) -> None:
        super()._add(plan, vectors, index, sign)
        if self.setup.wants("overheard"):
            self._noise.add(vectors, index)

    def _more(self, pilots: Pilots, plan: Plan) -> Iterator[Message]:
        if self.setup.wants("overheard"):
            if self._overheard is None or self._overheard[0] is not plan:
                self._overheard = plan, self._plan_for(self._everyone, plan.ranked, plan.trees, self._noise)
            blocks = (by_block(each) for each in (pilots.vectors, pilots.index, pilots.sign))
            every = self._overheard[1]
            yield self._message(OverheardChannels, pilots, every, self._filtered(every, *blocks))
