"""Generated frames played in a loop, so that making them is not measured."""

import dataclasses

from rxpipe import Air, Block, Span, UsageError
from rxpipe.message import FOREVER

from ..kernels.arrays import Array
from ..messages import Truth
from ..simulation.impairments import Offsets
from ..simulation.reception import Reception, segment_start
from .generator import Generator

_MOST_POOL_BYTES = 2**33


class Replay(Generator):
    """Generates air.period_frames frames before the stream starts, and repeats them from memory."""

    worker = Block.worker

    def check(self, air: Air) -> None:
        super().check(air)
        if air.period_frames is None or air.period_frames % air.batch_frames:
            raise UsageError(f"A replay needs air.period_frames. Set it to a multiple of {air.batch_frames}.")
        if air.period_frames * air.frame_length * air.channels * 8 > _MOST_POOL_BYTES:
            raise UsageError(f"A replay holds at most {_MOST_POOL_BYTES >> 30} GiB. Lower air.period_frames.")
        if self.is_on("radio_clock_ppm"):
            raise UsageError(
                "A replay, as in a profile, repeats one period, and clocks that drift never repeat. Remove "
                "traffic.radio_clock_ppm, or record the stream with 'rxpipe generate' and give that as --input."
            )

    def prepare(self) -> None:
        self._period, batch = self.air.period_frames or 0, self.air.batch_frames
        super().prepare()
        self._pool = [Generator._frames(self, Span(first, batch)) for first in range(0, self._period, batch)]
        self._assignments = [self._uplink.assignment(first) for first in range(0, self._period, batch)]
        self._steady = self._pool[0][1].steady_until >= self._period

    def close(self) -> None:
        self._pool.clear()

    def _assignment(self, slots: Span) -> Array | None:
        return self._assignments[slots.first // self.air.block_slots % self._period // self.air.batch_frames]

    def _receive(self, offsets: Offsets) -> Reception:
        whole = offsets.in_whole_turns(segment_start(self.air, self._period) / self.air.stream_rate)
        return Reception(self, self.air, self._uplink, whole, loop=True)

    def _frames(self, span: Span) -> tuple[Array, Truth]:
        place = span.first % self._period
        samples, truth = self._pool[place // self.air.batch_frames]
        rows = slice(place - truth.span.first, place - truth.span.first + span.count)
        until = FOREVER if self._steady else min(truth.steady_until, self._period) + span.first - place
        parts = {name: getattr(truth, name)[rows] for name in truth.per_block}
        if self._reception:
            batch, first, end = (segment_start(self.air, at) for at in (truth.span.first, place, place + span.count))
            rows = slice(first - batch, end - batch)
        return samples[rows], dataclasses.replace(truth, span=span, steady_until=until, **parts)
