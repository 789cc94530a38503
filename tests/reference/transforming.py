"""A block's bins, from the definition."""

import numpy as np


def bins_of(frames, width):
    """[frame, position, bin, channel] of frames [frame, slot, subcarrier, channel]."""
    count, slots, subcarriers, channels = frames.shape
    blocks = frames.reshape(count, slots, subcarriers // width, width, channels).swapaxes(1, 2)
    t = np.arange(slots * width)
    matrix = np.exp(2j * np.pi * np.outer(t, t) / len(t)) / np.sqrt(len(t))
    return matrix @ blocks.reshape(count, -1, len(t), channels)
