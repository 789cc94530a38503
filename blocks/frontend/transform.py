"""From whole frames to bins."""

import numpy as np

from rxpipe import Air, Block

from ..kernels import despread, transform
from ..kernels.arrays import Array, aligned
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Bins, Frames
from ..training import require_bins


class BatchTransform(Block):
    """Undoes the transmitters' transform in every block, so that each pilot and each symbol lies in one bin."""

    inputs = {"frames": Frames}
    outputs = {"bins": Bins}

    def check(self, air: Air) -> None:
        require_bins(air)

    def prepare(self) -> None:
        self._transform = transform_for(self.air)

    def process(self, frames: Frames) -> Bins:
        return Bins(frames.span, self._transform.frames(frames.samples))


class PilotTransform:
    """For regular pilots, whose data samples are bins as they are."""

    def __init__(self, air: Air) -> None:
        self._width, self._pilots = air.block_subcarriers, air.block_samples - air.data_samples

    def frames(self, samples: Array) -> Array:
        count, slots, _, channels = samples.shape[:4]
        by_block = samples.reshape(count, slots, -1, self._width, *samples.shape[3:]).swapaxes(1, 2)
        bins = aligned(by_block.shape[:5], np.complex64)
        np.copyto(bins[..., None].view(np.float32) if samples.dtype == np.int16 else bins, by_block)
        bins = bins.reshape(count, -1, slots * self._width, channels)
        pilots = despread.despread(samples, grid_of(samples.shape, self._width), self._pilots)
        bins[:, :, : self._pilots] = pilots.reshape(count, -1, self._pilots, channels)
        return bins


def transform_for(air: Air) -> transform.Transform | PilotTransform:
    if air.training == "regular-pilots":
        load_kernels(despread.KERNELS)
        return PilotTransform(air)
    load_kernels(transform.KERNELS)
    return transform.Transform(air.block_slots, air.block_subcarriers, air.frame_blocks, air.channels)
