"""One radio's share of the papers' receiver, at cooperation levels 1 to 3."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rxpipe import Air, Block, Message, UsageError, setting

from ..absence import own_absent
from ..kernels.arrays import Array
from ..messages import Bins, LocalEstimates, LocalPowers, Selection
from ..saved import Scale, attributes, restore
from ..training import require_pilots_everywhere
from .matching import Matching


class LocalMatchedFilter(Block):
    """Least squares and matched filtering on a radio's own antennas.

    At level 3 it sends hᴴ B and |h|² for every block. At level 2 it sends the running mean of |h|², once a frame,
    in place of the second. At level 1 it is as at level 3, but only for the users that no radio hears better,
    and for those whose radio is absent.
    """

    level: int = setting(3, "The level of cooperation, up to 3. Level 4 is the flowgraph gst-paper.", least=1)
    memory: int = setting(10000, "How many blocks the running mean is worth.", least=1)

    inputs = {"bins": Bins, "selection": Selection}
    outputs = {"local": LocalEstimates, "powers": LocalPowers}
    optional = ("selection", "powers")
    feedback = {"selection": "powers"}

    def check(self, air: Air) -> None:
        require_pilots_everywhere(air)
        if self.level > 3:
            raise UsageError(f'level is {self.level}, but must be 1 to 3. For level 4, use the flowgraph "gst-paper".')

    def prepare(self) -> None:
        self._matching = Matching(self.air)
        self._mean, self._weight = np.zeros(self.air.users), 0.0
        self._scale = Scale(self.setup, "mean powers")

    def save_state(self) -> dict[str, Any]:
        return attributes(self, ("mean", "weight")) | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, ("mean", "weight"), state)
        self._scale.load(state)

    def process(self, bins: Bins, selection: Selection | None = None) -> Iterator[Message]:
        air, span, values = self.air, bins.span, bins.by_block()
        numerators, powers = self._matching.filtered(values, self._matching.least_squares(values), normalised=False)
        numerators = numerators.reshape(span.count, air.frame_blocks, -1, air.users)
        weights, users = powers.reshape(span.count, air.frame_blocks, air.users), np.arange(air.users)
        if self.level < 3:
            if self._scale.changed(bins.values[0]):
                self._mean, self._weight = np.zeros(air.users), 0.0
            away = len(own_absent(self.setup, bins.absent)) == air.radios
            means = np.zeros((span.count, air.users), np.float32) if away else self._running_means(weights)
            weights = means[:, None] if self.level == 2 else weights
        if selection:
            chosen = selection.radios == (self.setup.radio or 0)
            if bins.absent:
                chosen |= np.isin(selection.radios, bins.absent)
            users = np.flatnonzero(chosen)
            numerators, weights = numerators[..., users], weights[..., users]
        yield LocalEstimates(span, users.tolist(), numerators, weights, self.setup.radio or 0)
        if self.level == 1 and span.end % air.batch_frames == 0:
            yield LocalPowers(span, means[-1])

    def _running_means(self, powers: Array) -> Array:
        """[frame, user], each up to and with its own frame."""
        means, blocks = np.empty((len(powers), self.air.users), np.float32), self.air.frame_blocks
        for frame, fresh in enumerate(powers.mean(axis=1, dtype=np.float64)):
            if np.isfinite(fresh).all():
                self._weight = min(self._weight + blocks, max(self.memory, blocks))
                self._mean += (fresh - self._mean) * (blocks / self._weight)
            means[frame] = self._mean
        return means
