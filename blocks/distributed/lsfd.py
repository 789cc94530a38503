"""Large-scale fading decoding: a fixed weight for each radio and user, learnt from what the radios send."""

from typing import Any, Literal

import numpy as np

from rxpipe import Air, setting

from ..detection.fusion import Fusion
from ..kernels.arrays import Array, by_block
from ..memory import require_room
from ..messages import Estimates, LocalEstimates
from ..saved import attributes, require, restore
from .timetable import Comb, Timetable

_SAMPLES = 4  # of a block; its fading, not its data, is what has to be averaged
_LEAST_BLOCKS = 8  # for each of a user's radios, before the weights are trusted
_LOADING = 0.01  # or a small error in the mean gains would turn the weights against the user's own signal
_SAVED = ("serves", "powers", "means", "blocks")


class Lsfd(Fusion):
    """Weighs the radios' estimates x by a = E[x xᴴ]⁻¹ E[vᴴ ĥ], which maximises the use-and-then-forget bound."""

    weights: Literal["lsfd", "equal"] = setting("lsfd", "Learn the weights, or add the radios' estimates as they are.")
    memory: int = setting(5000, "How many sampled blocks the averages are worth.", least=2, most=10**6)

    def check(self, air: Air) -> None:
        require_room(16 * air.users * air.radios**2, "The radios' correlations", "Lower air.users or air.radios")

    def prepare(self) -> None:
        super().prepare()
        users, radios = self.air.users, self.air.radios
        self._timetable, self._factors = Timetable(self.setup), np.ones((radios, users), np.complex64)
        self._serves = np.zeros((users, radios), np.int64)
        self._powers, self._means = np.zeros((users, radios, radios), complex), np.zeros((users, radios))
        self._blocks, self._comb = np.zeros(users), Comb(self.air)
        self._unread: dict[tuple[tuple[int, int], ...], list[tuple[Array, Array]]] = {}  # by the radio-user pairs

    def save_state(self) -> dict[str, Any]:
        return attributes(self, _SAVED)

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, _SAVED, state)
        require(self._blocks >= 0, "blocks")

    def process(self, local: tuple[LocalEstimates, ...]) -> Estimates:
        if self.weights == "equal":
            return super().process(local)
        span = local[0].span
        if self._timetable.review(span):
            self._review()
        positions, pairs = self._comb.positions(span), tuple((r.radio, user) for r in local for user in r.users)
        samples = np.concatenate([radio.numerators[:, positions, :_SAMPLES] for radio in local], axis=3)
        shape = span.count, self.air.frame_blocks
        gains = np.concatenate([np.broadcast_to(r.weights, (*shape, len(r.users))) for r in local], axis=2)
        if pairs:
            sampled = by_block(samples), gains[:, positions].reshape(-1, len(pairs))
            self._unread.setdefault(pairs, []).append(sampled)
        return self._fused(local, self._factors)

    def _review(self) -> None:
        """Learns from the blocks with the commonest radios, since a short absence is not worth a fresh start."""
        unread, self._unread = self._unread, {}
        if unread:
            pairs = max(unread, key=lambda pairs: sum(len(gains) for _, gains in unread[pairs]))
            self._learn(np.array(pairs), *map(np.concatenate, zip(*unread[pairs], strict=True)))
        self._factors = np.ones_like(self._factors)
        for user, serves in enumerate(self._serves):
            radios = np.flatnonzero(serves)
            powers, means = self._powers[user][np.ix_(radios, radios)], self._means[user, radios]
            levels = np.sqrt(np.maximum(powers.diagonal().real, 0))
            if self._blocks[user] < _LEAST_BLOCKS * len(radios) or not (means > 0).any():
                continue
            levels[levels == 0] = 1
            loaded = powers / np.outer(levels, levels) + _LOADING * np.eye(len(radios))
            found = np.linalg.lstsq(loaded, means / levels)[0] / levels
            self._factors[radios, user] = found.conj() / (abs(found).max() or 1)

    def _learn(self, pairs: Array, samples: Array, gains: Array) -> None:
        usable = np.isfinite(samples).all(axis=(1, 2)) & np.isfinite(gains).all(axis=1)
        if not (count := int(usable.sum())):
            return
        values, means = samples[usable].reshape(-1, len(pairs)).T.astype(complex), gains[usable].mean(0, np.float64)
        for user in range(self.air.users):
            own = np.flatnonzero(pairs[:, 1] == user)
            radios, serves = pairs[own, 0], np.bincount(pairs[own, 0], minlength=self.air.radios)
            if (serves != self._serves[user]).any():
                self._serves[user], self._blocks[user] = serves, 0
            self._blocks[user] = min(self._blocks[user] + count, self.memory)
            share, square = min(count / self._blocks[user], 1), np.ix_(radios, radios)
            fresh = values[own] @ values[own].conj().T / values.shape[1]
            self._powers[user][square] += share * (fresh - self._powers[user][square])
            self._means[user, radios] += share * (means[own] - self._means[user, radios])
