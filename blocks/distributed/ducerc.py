"""DUCERC's channel estimation, after Van Rompaey and Moonen.

Each radio compresses its pilots by F, the user's radios sum the results, and each appends the others' sum to its own
antennas. All fit the user's covariance on those few dimensions, and they take turns to improve their F.
"""

from typing import Any, Literal

import numpy as np

from rxpipe import Air, UsageError, setting

from ..estimation.models import shares
from ..kernels.arrays import Array
from ..kernels.matrices import whitener
from ..messages import ServingRadios
from ..saved import require
from .fits import Estimators, adjoint, inverse, mmse_estimators, outer, radio_part, strongest_directions
from .joint_estimator import JointEstimator
from .moments import Observed
from .radio_estimator import Plan
from .trees import Exchanges, Trees

_FIRST_STEP_BLOCKS = 4  # for each entry of a vector
_MOST_STEP = 0.5  # measured; the sum rate is flat from 0.15 to 2


class Iteration:
    """One radio's compressors F [user, antenna, rank] and its block of each user's τ R. `users` picks some of them."""

    def __init__(self, users: int, antennas: int, block_rank: int, low_rank: int) -> None:
        self._antennas, self._block_rank, self._low_rank = antennas, block_rank, low_rank
        self.compressors = np.tile(np.eye(antennas, low_rank, dtype=complex), (users, 1, 1))
        self.parts = np.zeros((users, antennas, antennas), complex)

    def start(self, users: Array, own: Array, others: Array) -> None:
        """From the directions in which the radio alone hears them best."""
        self.compressors[users], self.parts[users] = strongest_directions(own, others, self._low_rank)[1], 0

    def compressed(self, users: Array, covariances: Array) -> Array:
        return np.asarray(adjoint(self.compressors[users]) @ covariances @ self.compressors[users])

    def update(self, users: Array, seen: Observed, xi: Array, has_turn: Array) -> Estimators:
        """`seen` is of the extended vectors, and `xi` is the other radios' compressed blocks, summed."""
        antennas, rank = self._antennas, self._low_rank
        own, rest = slice(antennas), slice(antennas, None)
        blocks = np.zeros_like(seen.own)
        blocks[:, own, own], blocks[:, rest, rest] = self.parts[users], xi
        values, directions = strongest_directions(seen.own, seen.others + blocks, rank)
        parts = outer(seen.own @ directions, shares(values, rank, seen.edge(antennas + rank)))
        if self._block_rank:
            parts[:, rest, rest] += xi
            block = radio_part(inverse(seen.own), seen.others + parts, own, self._block_rank, seen.edge(antennas))
            self.parts[users] = block
            parts[:, own, own] += block
        # Where the others' sum has no weight, nothing says how to line F up with it.
        if (has_turn := has_turn & (np.linalg.det(directions[:, rest]) != 0)).any():
            self._step(users[has_turn], directions[has_turn], seen.own[has_turn])
        return mmse_estimators(parts, seen.others, seen.pilots, antennas)

    def _step(self, users: Array, directions: Array, extended: Array) -> None:
        """The other radios' estimators were fitted to the old F, so it moves by only a share of the sum's power."""
        antennas, old = self._antennas, self.compressors[users]
        step = directions[:, :antennas] @ np.linalg.inv(directions[:, antennas:]) - old
        whole = np.concatenate([old, np.broadcast_to(np.eye(self._low_rank), (len(old), *[self._low_rank] * 2))], 1)
        moved = np.einsum("kar,kab,kbr->k", step.conj(), extended[:, :antennas, :antennas], step).real
        most = _MOST_STEP * np.einsum("kar,kab,kbr->k", whole.conj(), extended, whole).real
        self.compressors[users] += step * np.sqrt(most / np.maximum(moved, most))[:, None, None]


class Ducerc(JointEstimator):
    """Estimates channels from a radio's antennas and the in-network sum of the other radios' compressed pilots."""

    model: Literal["combined", "low-rank"] = setting("combined", "The parts of a covariance.")
    block_rank: int | None = setting(None, "Rank of each radio's block. Unset: air.antennas.", least=1)
    low_rank: int = setting(1, "Rank of the part across radios, and the compressed signals for each user.", least=1)

    _HASTE = 2.5

    def check(self, air: Air) -> None:
        super().check(air)
        for key in "block_rank", "low_rank":
            if (rank := getattr(self, key) or 0) > air.antennas:
                raise UsageError(f"{key} is {rank}, but a radio has {air.antennas} antennas. Lower it.")

    def _start_afresh(self) -> None:
        super()._start_afresh()
        block_rank = (self.block_rank or self.air.antennas) * (self.model == "combined")
        self._iteration = Iteration(self.air.users, self.air.antennas, block_rank, self.low_rank)

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"compressors": self._iteration.compressors, "parts": self._iteration.parts}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        for key in "compressors", "parts":
            require(state[key].shape == getattr(self._iteration, key).shape, key)
            setattr(self._iteration, key, state[key].astype(complex))

    def _size(self, places: int) -> int:
        return self.air.antennas + self.low_rank

    def _layout(self, trees: Trees) -> tuple[Array, Array, int]:
        antennas, count = self.air.antennas, len(trees.users)
        columns = np.tile(np.arange(antennas + self.low_rank), (count, 1))
        columns[:, antennas:] += self.low_rank * np.arange(count)[:, None]
        return trees.users, columns, antennas + count * self.low_rank

    def _refit(self, serving: ServingRadios, trees: Trees) -> Exchanges[None]:
        iteration, users, antennas = self._iteration, trees.users, self.air.antennas
        members = np.sort(serving.ranked, axis=1)[:, ::-1]
        joint, changed = self._follow(np.ascontiguousarray(members))
        if len(changed):
            iteration.start(changed, self._seen.own[changed], self._seen.others[changed])
        if len(users):
            mine = np.stack([iteration.compressed(users, each[users]) for each in (iteration.parts, self._seen.own)], 1)
            sums = yield from trees.sum(mine)
            # All radios scale F alike, so that the sum keeps a power near 1. Left alone it drifts without bound.
            scale = adjoint(whitener(sums[:, 1]))
            iteration.compressors[users] = iteration.compressors[users] @ scale
            whole = np.tile(np.eye(self._size(0), dtype=complex), (len(users), 1, 1))
            whole[:, antennas:, antennas:] = scale
            joint.transform(users, whole)
            xi = adjoint(scale) @ (sums[:, 0] - mine[:, 0]) @ scale
            has_turn = members[users, serving.number % (members[users] >= 0).sum(axis=1)] == self._radio
            if (ready := joint.rest_on(users, _FIRST_STEP_BLOCKS)).any():
                users = users[ready]
                self._keep(users, iteration.update(users, joint.of(users), xi[ready], has_turn[ready]))
        self._compressing = adjoint(iteration.compressors).astype(np.complex64)

    def _extend(self, plan: Plan, vectors: Array, index: Array, sign: Array) -> Exchanges[Array]:
        antennas, users = self.air.antennas, plan.trees.users
        flat = vectors.reshape(-1, antennas)
        with np.errstate(all="ignore"):
            mine = (self._compressing.take(users, 0).reshape(-1, antennas) @ flat.T).reshape(len(users), -1)
        sums = yield from plan.trees.sum(mine)
        extended = np.empty((len(flat), antennas + len(users) * self.low_rank), np.complex64)
        extended[:, :antennas] = flat
        with np.errstate(all="ignore"):
            extended[:, antennas:] = (sums - mine).reshape(-1, len(flat)).T
        return extended.reshape(*vectors.shape[:2], -1)
