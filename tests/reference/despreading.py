"""Coherence blocks cut from frames, and their despread pilots."""

import numpy as np


def cut_blocks(frames, block_subcarriers):
    """[block, sample, channel] from [frame, slot, subcarrier, channel], complex or with a last axis of I and Q."""
    if frames.dtype == np.int16:
        frames = frames[..., 0] + 1j * frames[..., 1]
    starts = range(0, frames.shape[2], block_subcarriers)
    blocks = [frame[:, s : s + block_subcarriers].reshape(-1, frames.shape[3]) for frame in frames for s in starts]
    return np.array(blocks, np.complex128)


def despread(blocks, pilots):
    """y[p] = Σ_t y_t conj(pilot p at t) / √τ, as [block, pilot, channel]."""
    t = np.arange(pilots)
    sequences = np.exp(-2j * np.pi * np.outer(t, t) / pilots)
    return sequences.conj() @ blocks[:, :pilots] / np.sqrt(pilots)
