"""Generated frames played in a loop, so that making them is not measured."""

import dataclasses

from rxpipe import Air, Block, Span, UsageError
from rxpipe.message import FOREVER

from ..kernels.arrays import Array
from ..messages import Truth
from .generator import Generator

_MOST_POOL_BYTES = 2**33


class Replay(Generator):
    """Generates air.period_frames frames before the stream starts, and repeats them from memory."""

    worker = Block.worker

    def check(self, air: Air) -> None:
        super().check(air)
        if air.period_frames is None or air.period_frames % air.batch_frames:
            raise UsageError(f"A replay needs air.period_frames. Set it to a multiple of {air.batch_frames}.")
        if air.period_frames * air.frame_samples * 8 > _MOST_POOL_BYTES:
            raise UsageError(f"A replay holds at most {_MOST_POOL_BYTES >> 30} GiB. Lower air.period_frames.")

    def prepare(self) -> None:
        super().prepare()
        self._period, batch = self.air.period_frames or 0, self.air.batch_frames
        self._pool = [self._uplink.frames(Span(first, batch)) for first in range(0, self._period, batch)]
        self._steady = self._pool[0][1].steady_until >= self._period

    def close(self) -> None:
        self._pool.clear()

    def _frames(self, span: Span) -> tuple[Array, Truth]:
        place = span.first % self._period
        samples, truth = self._pool[place // self.air.batch_frames]
        rows = slice(place - truth.span.first, place - truth.span.first + span.count)
        until = FOREVER if self._steady else min(truth.steady_until, self._period) + span.first - place
        parts = {name: getattr(truth, name)[rows] for name in truth.per_block}
        return samples[rows], dataclasses.replace(truth, span=span, steady_until=until, **parts)
