"""Twins of the generator's kernels."""

import numpy as np


def modulate(pilots, labels, points):
    return np.concatenate([pilots, points[labels]], axis=1)


def fade(direct, phases, roots, white):
    by_radio = white.astype(complex).reshape(len(white), *roots.shape[:3])
    return direct * phases[..., None] + np.einsum("klmn,bkln->bklm", roots, by_radio).reshape(white.shape)


def received(sent, channels, frames, block_subcarriers):
    """[frame, slot, subcarrier, channel] from `sent` [block, sample, user] and `channels` [block, user, channel]."""
    blocks = sent.astype(complex) @ channels
    slots, count = sent.shape[1] // block_subcarriers, channels.shape[2]
    tiles = blocks.reshape(frames, -1, slots, block_subcarriers, count)
    return tiles.swapaxes(1, 2).reshape(frames, slots, -1, count)


def quantize(samples):
    return np.rint(np.stack([samples.real, samples.imag], axis=-1)).clip(-32767, 32767).astype(np.int16)
