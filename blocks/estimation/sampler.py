"""The tap from the fast path to the slow one."""

from collections.abc import Iterator

import numpy as np

from rxpipe import Block, Span, setting

from ..kernels.arrays import Array
from ..messages import Pilots, SampledPilots


class Sampler(Block):
    """Picks the blocks that statistics are learnt from, and passes them on once in a batch of frames."""

    frame_blocks: int = setting(10, "Most blocks of a frame to learn from, after the first ones.", least=1)
    first_blocks: int = setting(10000, "How many blocks at the start are all learnt from.", least=0)

    inputs = {"pilots": Pilots}
    outputs = {"sampled": SampledPilots}

    def prepare(self) -> None:
        self._held: list[Pilots] = []
        self._next_frame: int | None = None
        self._blocks = 0
        self._thinning = False

    def process(self, pilots: Pilots) -> Iterator[SampledPilots]:
        span, batch = pilots.span, self.air.batch_frames
        after_gap, self._next_frame = span.first != self._next_frame, span.end
        if self._held and (after_gap or tuple(pilots.absent) != tuple(self._held[0].absent)):
            yield self._release()
        # The choice falls on a batch's edge, or it would depend on how the frames came.
        if span.first % batch == 0:
            self._thinning = self._blocks >= self.first_blocks
        self._blocks += span.count * self.air.frame_blocks
        self._held.append(pilots)
        # After a gap the fast path may have no filters until these pilots are read.
        if after_gap or span.end % batch == 0:
            yield self._release()

    def _release(self) -> SampledPilots:
        held, self._held = self._held, []
        span = Span(held[0].span.first, held[-1].span.end - held[0].span.first)
        positions = slice(None)
        if self._thinning and self.frame_blocks < self.air.frame_blocks:
            step = self.air.frame_blocks // self.frame_blocks
            # The comb moves along the band from batch to batch.
            offset = span.first // self.air.batch_frames % (self.air.frame_blocks - step * (self.frame_blocks - 1))
            positions = slice(offset, offset + step * self.frame_blocks, step)
        vectors, index = (_flat([getattr(each, name)[:, positions] for each in held]) for name in ("vectors", "index"))
        return SampledPilots(span, vectors, index, absent=held[0].absent)


def _flat(parts: list[Array]) -> Array:
    return np.concatenate(parts).reshape(-1, *parts[0].shape[2:])
