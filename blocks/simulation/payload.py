"""The known payload of air.payload_seed, for transmitters and scorers alone. docs/transmitting.md defines it."""

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..kernels.random import mixed
from ..modulation import BITS_PER_SYMBOL
from .draws import integers


def payload(air: Air, span: Span) -> Array:
    """Each symbol's bits, the first as the highest: uint8 [frame, position, data sample, user]."""
    users = mixed(mixed(np.array([air.payload_seed], np.uint64)) + np.arange(air.users, dtype=np.uint64))
    keys = mixed(users + air.schedule_blocks(span).astype(np.uint64)[:, None])
    labels = integers(keys.ravel(), 2 ** BITS_PER_SYMBOL[air.modulation], air.data_samples)
    return np.ascontiguousarray(labels.reshape(span.count, air.frame_blocks, air.users, -1).swapaxes(2, 3))
