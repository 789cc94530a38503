"""The air, for the generator: y_t += H x_t in every block."""

import numpy as np

from .arrays import Array, as_right_factor, require_shape
from .compiler import INTEGER, kernel, reads, writes
from .grid import Grid
from .tiles import TILE, row_starts, tile_product
from .vector import load, store


@kernel(
    reads(np.complex64, 3), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 3), reads(np.int64, 1),
    reads(np.int64, 1), INTEGER, writes(np.complex64, 1),
)  # fmt: skip
def _propagate(
    sent: Array, rows: Array, columns: Array, factors: Array, blocks: Array, samples: Array, channels: int, iq: Array
) -> None:
    count, length, users = sent.shape
    pitch = factors.shape[2]
    for block in range(count):
        for first in range(0, length, TILE):
            starts = row_starts(rows, first, length, block * length * users)
            for channel in range(0, channels, 8):
                tile = tile_product(sent, starts, columns, users, factors, block * users * pitch + channel, pitch)
                for r in range(TILE):
                    if first + r < length:
                        at = blocks[block] + samples[first + r] + channel
                        store(iq, at, load(iq, at, channels - channel) + tile[r], channels - channel)


KERNELS = (_propagate,)


def propagate(sent: Array, channels: Array, grid: Grid, frames: Array) -> None:
    """Adds `sent` [block, sample, user], through `channels` [block, user, channel], to complex64 `frames`."""
    blocks, length, users = len(grid.blocks), len(grid.samples), sent.shape[2]
    require_shape("sent", sent, blocks, length, users)
    require_shape("channels", channels, blocks, users, grid.channels)
    if not frames.flags.c_contiguous:
        raise ValueError("frames must be contiguous")
    rows, columns, factors = np.arange(length) * users, np.arange(users), as_right_factor(channels)
    _propagate(sent, rows, columns, factors, grid.blocks, grid.samples, grid.channels, grid.flatten(frames))
