"""Separates each block's pilot samples by pilot sequence."""

from rxpipe import Block

from ..kernels import despread, random
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Frames, Pilots


class Despread(Block):
    """Correlates the pilot samples with every pilot sequence, and looks up who sent which."""

    inputs = {"frames": Frames}
    outputs = {"pilots": Pilots}

    def prepare(self) -> None:
        load_kernels(despread.KERNELS, random.SCHEDULE_KERNELS)

    def process(self, frames: Frames) -> Pilots:
        air, span = self.air, frames.span
        grid = grid_of(frames.samples.shape, air.block_subcarriers)
        vectors = despread.despread(frames.samples, grid, air.pilot_length)
        index, sign = random.pilot_schedule(air.seed, air.schedule_blocks(span), air.users, air.pilot_length)
        blocks = (span.count, air.frame_blocks, -1)
        return Pilots(span, vectors.reshape(*blocks, air.channels), index.reshape(blocks), sign.reshape(blocks))
