"""Running averages of y yᴴ over despread pilots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..kernels.covariance import outer_sums
from ..messages import Moments
from ..saved import attributes, require, restore
from .serving import distinct_clusters, radio_blocks

_TURNS_PER_REBUILD = 8  # subtracting leaves rounding errors behind
_SAVED = ("clusters", "own", "every", "radios", "user_weight", "weight", "squared_weight", "count", "rebuilt_at")
_SAVED_BLOCKS = ("vectors", "index")


class PilotAverages:
    """Averages worth `memory` blocks: the last ones alike if `window`, else all with fading weights.

    With `keep`, or `window`, the last blocks are stored, so that sums can be made afresh for a new cluster.
    """

    def __init__(self, air: Air, clusters: Array, memory: int, window: bool, keep: bool) -> None:
        self._air, self._clusters, self._memory, self._window = air, clusters.copy(), memory, window
        self._decay = 1.0 if window else 1 - 2 / (memory + 1)
        size = clusters.shape[1] * air.antennas
        self._own, self._every = np.zeros((2, air.users, size, size), np.complex128)
        self._radios = np.zeros((air.radios, air.antennas, air.antennas), np.complex128)
        self._user_weight = np.zeros(air.users)
        self._weight = self._squared_weight = 0.0
        self._count = self._rebuilt_at = 0
        kept = memory if window or keep else 0
        self._vectors = np.zeros((kept, air.pilot_length, air.channels), np.complex64)
        self._index = np.zeros((kept, air.users), np.int64)

    def add(self, vectors: Array, index: Array) -> None:
        """Vectors [block, pilot, channel], and each user's pilot [block, user]."""
        for first in range(0, len(vectors), self._memory):
            self._add(vectors[first : first + self._memory], index[first : first + self._memory])

    def serve(self, clusters: Array) -> None:
        changed = np.flatnonzero((clusters != self._clusters).any(axis=1))
        if len(changed):
            self._clusters[changed] = clusters[changed]
            self._rebuild(changed)

    def moments(self, span: Span) -> Moments:
        pilots, share = self._air.pilot_length, 1 / np.maximum(self._user_weight, 1)[:, None, None]
        radios = self._radios / (pilots * max(self._weight, 1))
        blocks = self._weight**2 / max(self._squared_weight, 1)
        return Moments(span, self._clusters.copy(), self._own * share, self._every * (share / pilots), radios, blocks)

    def state(self) -> dict[str, Any]:
        return attributes(self, _SAVED + _SAVED_BLOCKS)

    def load(self, state: Mapping[str, Array]) -> None:
        restore(self, _SAVED + _SAVED_BLOCKS, state)
        require((self._index >= 0) & (self._index < self._air.pilot_length), "index")

    def suits(self, clusters: Array, keep: bool) -> bool:
        return clusters.shape == self._clusters.shape and bool(len(self._vectors)) == (keep or self._window)

    def _add(self, vectors: Array, index: Array) -> None:
        count = len(vectors)
        places = (self._count + np.arange(count)) % self._memory
        if self._window:
            leaving = places[max(self._memory - self._count, 0) :]
            self._accumulate(self._vectors, self._index, leaving, kept=1, sign=-1)
        self._accumulate(vectors, index, np.arange(count), kept=self._decay**count, sign=1)
        self._count += count
        if len(self._vectors):
            self._vectors[places], self._index[places] = vectors, index
        if self._window and self._count - self._rebuilt_at >= _TURNS_PER_REBUILD * self._memory:
            self._accumulate(self._vectors, self._index, self._stored(), kept=0, sign=1)
            self._rebuilt_at = self._count

    def _stored(self) -> Array:
        """Places of the stored blocks, oldest first."""
        return np.arange(max(self._count - self._memory, 0), self._count) % self._memory

    def _weights(self, count: int) -> Array:
        return self._decay ** np.arange(count - 1, -1, -1)

    def _accumulate(self, vectors: Array, index: Array, blocks: Array, kept: float, sign: int) -> None:
        if len(blocks) == 0:
            return
        air = self._air
        own, every = self._user_sums(vectors, index, blocks, np.arange(air.users))
        if np.count_nonzero(self._clusters[0] >= 0) == air.radios:
            radios = radio_blocks(every, air.antennas)[0]
        else:
            radios = self._sums_over_pilots(vectors, blocks, np.arange(air.radios, dtype=np.int32)[:, None])
        for total, part in (self._own, own), (self._every, every), (self._radios, radios):
            total *= kept
            total += part if sign > 0 else -part
        weights = self._weights(len(blocks))
        self._user_weight = kept * self._user_weight + sign * weights.sum()
        self._weight = kept * self._weight + sign * float(weights.sum())
        self._squared_weight = kept**2 * self._squared_weight + sign * float((weights**2).sum())

    def _rebuild(self, users: Array) -> None:
        blocks = self._stored()
        if len(blocks):
            self._own[users], self._every[users] = self._user_sums(self._vectors, self._index, blocks, users)
            self._user_weight[users] = self._weights(len(blocks)).sum()

    def _user_sums(self, vectors: Array, index: Array, blocks: Array, users: Array) -> tuple[Array, Array]:
        air, clusters = self._air, self._clusters[users]
        rows = blocks * air.pilot_length + index[blocks].T[users]
        own = outer_sums(vectors.reshape(-1, air.channels), rows, self._weights(len(blocks)), clusters, air.antennas)
        distinct, which = distinct_clusters(clusters)
        return own, self._sums_over_pilots(vectors, blocks, distinct)[which]

    def _sums_over_pilots(self, vectors: Array, blocks: Array, clusters: Array) -> Array:
        air = self._air
        rows = np.tile((blocks[:, None] * air.pilot_length + np.arange(air.pilot_length)).ravel(), (len(clusters), 1))
        weights = self._weights(len(blocks)).repeat(air.pilot_length)
        return outer_sums(vectors.reshape(-1, air.channels), rows, weights, clusters, air.antennas)
