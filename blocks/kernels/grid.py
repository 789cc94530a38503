"""Where the coherence blocks lie in frames of samples [frame, slot, subcarrier, channel]."""

import functools
from typing import NamedTuple

import numpy as np

from .arrays import Array


class Grid(NamedTuple):
    """Flat indices of first channels: sample t of block b starts at blocks[b] + samples[t]."""

    shape: tuple[int, ...]
    blocks: Array
    samples: Array

    @property
    def channels(self) -> int:
        return self.shape[3]

    def flatten(self, frames: Array) -> Array:
        """Complex64 frames, or int16 with a last axis of I and Q, as the flat array that kernels take."""
        if frames.shape != ((*self.shape, 2) if frames.dtype == np.int16 else self.shape):
            raise ValueError(f"frames have shape {frames.shape}, where {self.shape} is needed")
        return frames.reshape(-1)


@functools.lru_cache(maxsize=64)
def grid_of(shape: tuple[int, ...], block_subcarriers: int, positions: range | None = None) -> Grid:
    """The blocks at `positions` in each frame, by default all."""
    frames, slots, subcarriers, channels = shape[:4]
    every = np.arange(subcarriers // block_subcarriers)
    first = block_subcarriers * (every if positions is None else every[positions])
    blocks = np.arange(frames)[:, None] * slots * subcarriers + first
    samples = np.arange(slots)[:, None] * subcarriers + np.arange(block_subcarriers)
    return Grid(shape[:4], blocks.ravel() * channels, samples.ravel() * channels)
