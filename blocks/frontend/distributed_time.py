"""Slots in, bins out."""

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..messages import Bins
from ..training import require_bins
from .framer import Framer
from .transform import PilotTransform, transform_for


class DistributedTime(Framer):
    """Adds each slot to its blocks' channel and data sums as it arrives, and sends the bins after a frame's last.

    It keeps no slot, and gives the same bits as `framer -> transform`. It counts lost frames as the framer does.
    Regular pilots spread no data, so their slots are gathered.
    """

    outputs = {"bins": Bins}

    def check(self, air: Air) -> None:
        require_bins(air)

    def prepare(self) -> None:
        super().prepare()
        self._transform = transform_for(self.air)

    def take_frames(self, samples: Array) -> Array:
        return self._transform.frames(samples)

    def take_slots(self, first: int, samples: Array) -> Array | None:
        if isinstance(self._transform, PilotTransform):
            return super().take_slots(first, samples)
        return self._transform.add(first, samples)

    def message(self, span: Span, values: Array, absent: tuple[int, ...]) -> Bins:
        return Bins(span, values, absent=absent)

    def witnesses(self, values: Array) -> Array:
        """A block's first bin is the sum of all its samples, unless pilots are regular."""
        return values if self.every_sample or isinstance(self._transform, PilotTransform) else values[:, :, 0].copy()
