"""Channel estimates at every antenna, with a white disturbance at each radio."""

from collections.abc import Sequence

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..messages import Channels


class WholeArray:
    """`disturbance` [radio] is a power per antenna."""

    def __init__(self, air: Air, disturbance: Array) -> None:
        self._shape = (air.frame_blocks, air.users, air.channels)
        whitening = (np.eye(air.antennas) / np.sqrt(disturbance)[:, None, None]).astype(np.complex64)
        every_radio = np.tile(np.arange(air.radios, dtype=np.int32), (air.users, 1))
        self._shared = every_radio, np.zeros(air.users, np.int64), whitening[None]

    def message(self, span: Span, channels: Array, absent: Sequence[int] = ()) -> Channels:
        return Channels(
            span, channels.reshape(span.count, *self._shape), *self._shared, others_weight=1.0, absent=absent
        )


def require_whole_array(channels: Channels, air: Air) -> None:
    if channels.clusters.shape[1] != air.radios or channels.clusters.min() < 0 or len(channels.whitening) != 1:
        raise ValueError("it was sent the channels of clusters, where every radio must serve every user")


def disturbance_of(channels: Channels, air: Air) -> Array:
    """The power per antenna at each radio."""
    gains = (abs(channels.whitening[0].astype(np.complex128)) ** 2).sum(axis=2)
    return 1 / gains.reshape(air.radios, air.antennas).mean(axis=1)
