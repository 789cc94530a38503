"""Running averages of y yᴴ over despread pilots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rxpipe import Air, Span

from ..absence import cluster_flags, flags
from ..kernels.arrays import Array
from ..kernels.covariance import outer_sums
from ..messages import Moments
from ..saved import attributes, require, restore
from .completion import Sums, completed
from .serving import distinct_clusters, radio_blocks

_TURNS_PER_REBUILD = 8  # subtracting leaves rounding errors behind
_YOUNG = 0.5  # of the weight; a radio that has been heard for less is learnt from its own blocks alone
_SAVED = ("clusters", "own", "every", "radios", "user_weight", "weight", "squared_weight", "count", "rebuilt_at")
_SAVED_BLOCKS = ("vectors", "index")


class PilotAverages:
    """Averages worth `memory` blocks: the last ones alike if `window`, else all with fading weights.

    With `keep`, or `window`, the last blocks are stored, so that sums can be made afresh for a new cluster.
    An absent radio keeps its relation to the others. While a window holds such blocks, it fades instead of moving.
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
        self._absent: Sequence[int] = ()
        self._whole_from = 0  # the count at which no stored block lacks a radio
        self._left_at: dict[int, float] = {}  # the weight that each absent radio's statistics rest on
        self._young: set[int] = set()
        self._recent: Sums | None = None  # of the blocks since those radios came

    def add(self, vectors: Array, index: Array, absent: Sequence[int] = ()) -> None:
        """Vectors [block, pilot, channel], zero at the absent radios, and each user's pilot [block, user]."""
        if len(vectors) and (absent or self._left_at):
            self._note(absent)
        for first in range(0, len(vectors), self._memory):
            self._add(vectors[first : first + self._memory], index[first : first + self._memory])

    def serve(self, clusters: Array) -> None:
        changed = np.flatnonzero((clusters != self._clusters).any(axis=1))
        if len(changed):
            self._clusters[changed] = clusters[changed]
            self._rebuild(changed)
            self._young, self._recent = set(), None

    def moments(self, span: Span) -> Moments:
        pilots, share = self._air.pilot_length, 1 / np.maximum(self._user_weight, 1)[:, None, None]
        radios = self._radios / (pilots * max(self._weight, 1))
        blocks = self._weight**2 / max(self._squared_weight, 1)
        own, every = self._own * share, self._every * (share / pilots)
        if unheard := [radio for radio in self._left_at if not radios[radio].any()]:
            # Loud noise and no user, so that nothing rests on it.
            noise = np.einsum("rii->r", radios).real.max() / self._air.antennas
            radios[unheard] = noise * np.eye(self._air.antennas)
            at_users = noise * cluster_flags(self._air, self._clusters, unheard)[:, None] * np.eye(own.shape[1])
            own, every = own + at_users, every + at_users
        return Moments(span, self._clusters.copy(), own, every, radios, blocks)

    def _note(self, absent: Sequence[int]) -> None:
        back = {radio: self._left_at.pop(radio) for radio in set(self._left_at) - set(absent)}
        self._absent, self._left_at = absent, dict.fromkeys(absent, self._weight) | self._left_at
        if young := {radio: weight for radio, weight in back.items() if weight < _YOUNG * self._weight}:
            self._young |= set(young)
            weight = min(*young.values(), self._recent.weight if self._recent else np.inf)
            per_user = weight / np.maximum(self._user_weight, 1)[:, None, None]
            self._recent = Sums(
                self._own * per_user, self._every * per_user, self._radios * (weight / self._weight), weight
            )

    def _completed(self, sums: Sums, model: Sums, user_scale: Array, radios: Sequence[int]) -> Sums:
        missing = cluster_flags(self._air, self._clusters, radios)
        return completed(sums, model, user_scale[:, None, None], missing, flags(self._air, radios))

    def _sums(self) -> Sums:
        return Sums(self._own, self._every, self._radios, self._weight)

    def _raise_young(self, recent: Sums, part: Sums, kept: float) -> None:
        own, every, radios = (kept * old + new for old, new in zip(recent[:3], part[:3], strict=True))
        self._recent = recent = Sums(own, every, radios, kept * recent.weight + part.weight)
        scale = self._user_weight / recent.weight
        self._own, self._every, self._radios, _ = self._completed(self._sums(), recent, scale, sorted(self._young))
        if recent.weight >= _YOUNG * self._weight:
            self._young, self._recent = set(), None

    def state(self) -> dict[str, Any]:
        return attributes(self, _SAVED + _SAVED_BLOCKS)

    def load(self, state: Mapping[str, Array]) -> None:
        restore(self, _SAVED + _SAVED_BLOCKS, state)
        require((self._index >= 0) & (self._index < self._air.pilot_length), "index")
        self._left_at = {radio: 0.0 for radio, sums in enumerate(self._radios) if not sums.any()}
        if len(self._vectors) and not self._heard(self._stored()).all():
            self._whole_from = self._count + self._memory

    def suits(self, clusters: Array, keep: bool) -> bool:
        return clusters.shape == self._clusters.shape and bool(len(self._vectors)) == (keep or self._window)

    def _add(self, vectors: Array, index: Array) -> None:
        count = len(vectors)
        places = (self._count + np.arange(count)) % self._memory
        if self._absent:
            self._whole_from = self._count + count + self._memory
        fading, kept = self._window and self._count < self._whole_from, self._decay**count
        if fading:
            kept = min((self._memory - count) / max(self._weight, 1), 1)
        elif self._window:
            leaving = places[max(self._memory - self._count, 0) :]
            self._accumulate(self._vectors, self._index, leaving, kept=1, sign=-1)
        self._accumulate(vectors, index, np.arange(count), kept=kept, sign=1)
        self._count += count
        if len(self._vectors):
            self._vectors[places], self._index[places] = vectors, index
        due = fading or self._count - self._rebuilt_at >= _TURNS_PER_REBUILD * self._memory
        if self._window and due and self._count >= self._whole_from:
            self._young, self._recent = set(), None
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
        weights = self._weights(len(blocks))
        fresh = Sums(own, every, radios, float(weights.sum()))
        if self._absent:
            fresh = self._completed(fresh, self._sums(), fresh.weight / np.maximum(self._user_weight, 1), self._absent)
        for total, part in zip(self._sums()[:3], fresh[:3], strict=True):
            total *= kept
            total += part if sign > 0 else -part
        self._user_weight = kept * self._user_weight + sign * weights.sum()
        self._weight = kept * self._weight + sign * float(weights.sum())
        self._squared_weight = kept**2 * self._squared_weight + sign * float((weights**2).sum())
        if self._recent:
            self._raise_young(self._recent, fresh, kept)

    def _rebuild(self, users: Array) -> None:
        blocks = self._stored()
        if len(blocks):
            self._own[users], self._every[users] = self._user_sums(self._vectors, self._index, blocks, users)
            self._user_weight[users] = self._weights(len(blocks)).sum()
            if self._count < self._whole_from:
                self._make_up_for_zeros(users, blocks)

    def _heard(self, blocks: Array) -> Array:
        """bool [stored block, radio]"""
        return np.asarray(self._vectors[blocks, 0].reshape(-1, self._air.radios, self._air.antennas).any(axis=2))

    def _make_up_for_zeros(self, users: Array, blocks: Array) -> None:
        """Gives radios that some stored blocks lack their whole power."""
        air, weights = self._air, self._weights(len(blocks))
        shares = weights @ self._heard(blocks) / weights.sum()
        gains = (np.where(shares > 0, shares, 1) ** -0.5)[self._clusters[users]].repeat(air.antennas, axis=1)
        for total in self._own, self._every:
            total[users] *= gains[:, :, None] * gains[:, None]
        self._left_at |= {radio: 0.0 for radio in self._left_at if not shares[radio] and radio in self._clusters[users]}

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
