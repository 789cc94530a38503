"""Separates each block's pilot samples by pilot sequence."""

from dataclasses import replace

import numpy as np

from rxpipe import Air, Block, Span, UsageError

from ..absence import all_finite, flags, not_finite, usable_stretches, zeroed
from ..assignment import PILOT, same
from ..kernels import despread, random
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Frames, Pilots
from ..training import require_pilots


class Despread(Block):
    """Correlates the pilot samples with every pilot sequence, and looks up who sent which."""

    inputs = {"frames": Frames}
    outputs = {"pilots": Pilots}

    def check(self, air: Air) -> None:
        require_pilots(air)

    def prepare(self) -> None:
        load_kernels(despread.KERNELS, random.SCHEDULE_KERNELS)
        self._scheduled = Span(0, 0)
        self._assignment: Array | None = None
        self._index: Array = np.empty(0)

    def process(self, frames: Frames) -> Pilots | list[Pilots]:
        air, span = self.air, frames.span
        grid = grid_of(frames.samples.shape, air.block_subcarriers)
        vectors = despread.despread(frames.samples, grid, air.pilot_length)
        rows = self._scheduled_rows(span) if air.training == "random-pilots" else self._assigned_rows(frames)
        vectors = vectors.reshape(span.count, -1, *vectors.shape[1:])
        pilots = Pilots(span, vectors, self._index[rows], self._sign[rows], frames.assignment)
        # A lone NaN, which the framer does not see, reaches all its block's pilots. One radio cannot split a message.
        if self.setup.radio is not None or all_finite(vectors[:, :, 0].copy()):
            return pilots
        missing = not_finite(self.setup, span.first, vectors) | flags(air, frames.absent)
        return [
            replace(pilots.during(part), vectors=zeroed(air, vectors[own], absent), absent=absent)
            for part, own, absent in usable_stretches(self.setup, span, missing)
        ]

    def _assigned_rows(self, frames: Frames) -> slice:
        if frames.assignment is None:
            raise UsageError(
                'With air.training "assigned-pilots" the input must say who sends which pilot, and this one does not. '
                "Send rxpipe's own messages or give a SigMF recording, with the assignment."
            )
        if not same(frames.assignment, self._assignment) or len(self._index) < frames.span.count:
            air, pilots, self._assignment = self.air, frames.assignment[:, PILOT], frames.assignment
            blocks = max(air.batch_frames, frames.span.count), air.frame_blocks, 1
            self._index = np.tile(np.maximum(pilots, 0).astype(np.int64), blocks)
            self._sign = np.tile((pilots >= 0).astype(np.float32), blocks)
        return slice(frames.span.count)

    def _scheduled_rows(self, span: Span) -> slice:
        known = self._scheduled
        if not known.first <= span.first < span.end <= known.end or span.shift != known.shift:
            self._schedule(span._replace(count=max(self.air.batch_end(span.first), span.end) - span.first))
        return slice(span.first - self._scheduled.first, span.end - self._scheduled.first)

    def _schedule(self, span: Span) -> None:
        """A whole batch at once, though its frames may come one by one."""
        air, self._scheduled = self.air, span
        drawn = random.pilot_schedule(air.seed, air.schedule_blocks(span), air.users, air.pilot_length)
        self._index, self._sign = (each.reshape(span.count, air.frame_blocks, air.users) for each in drawn)
