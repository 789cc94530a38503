"""Despreading: y[p] = sum over pilot samples t of y_t exp(2 pi i p t / tau) / sqrt(tau)."""

import functools

import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned
from .compiler import kernel, reads, writes
from .grid import Grid
from .vector import broadcast, conjugate, fma, load, prefetch, store, swap_parts

_BLOCKS_AHEAD = 6


@kernel(reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 2), writes(np.complex64, 3))
def _despread(iq: Array, blocks: Array, samples: Array, transform: Array, out: Array) -> None:
    count, pilots, channels = out.shape
    for block in range(count):
        ahead = blocks[min(block + _BLOCKS_AHEAD, count - 1)]
        for channel in range(0, channels, 8):
            for p in range(pilots):
                prefetch(iq, ahead + samples[p] + channel)
                by_real = by_imaginary = broadcast(out, 0)
                for t in range(pilots):
                    y = load(iq, blocks[block] + samples[t] + channel, channels - channel)
                    by_real = fma(y, transform[p, t].real, by_real)
                    by_imaginary = fma(y, transform[p, t].imag, by_imaginary)
                total = by_real - conjugate(swap_parts(by_imaginary))
                store(out, (block * pilots + p) * channels + channel, total, channels - channel)


KERNELS = (_despread,)


@functools.cache
def _transform(pilots: int) -> Array:
    turns = np.outer(np.arange(pilots), np.arange(pilots)) / pilots
    return (np.exp(2j * np.pi * turns) / np.sqrt(pilots)).astype(np.complex64)


def despread(frames: Array, grid: Grid, pilots: int) -> Array:
    """[block, pilot, channel]. White noise keeps its power."""
    if pilots > len(grid.samples):
        raise ValueError(f"a block of {len(grid.samples)} samples cannot hold {pilots} pilots")
    out = aligned((len(grid.blocks), pilots, grid.channels), np.complex64)
    _despread(grid.flatten(frames), grid.blocks, grid.samples, _transform(pilots), out)
    return out
