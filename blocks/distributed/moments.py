"""One radio's running statistics of the despread pilots, on its own antennas or with other radios' summaries added."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rxpipe import Air

from ..estimation.models import noise_edge
from ..kernels.arrays import Array
from ..kernels.covariance import outer_sums
from ..saved import attributes, require, restore

_SAMPLES_PER_ENTRY = 4  # of a vector, before its covariance is trusted


class Observed(NamedTuple):
    """Positive definite covariances [user, entry, entry], as `estimation.models` names them."""

    own: Array
    others: Array
    mean: Array  # [user, entry]: of the user's own pilot, times its sign
    blocks: Array  # [user]: the effective number averaged
    pilots: int

    def edge(self, size: int) -> Array:
        """[user, 1]"""
        return np.array([noise_edge(size, blocks, self.pilots) for blocks in self.blocks]).reshape(-1, 1)


def _loading(covariances: Array, blocks: Array) -> Array:
    """Diagonal matrices that make them positive definite, also at entries that are always zero."""
    powers, size = covariances.diagonal(0, 1, 2).real, covariances.shape[1]
    level = powers.max(axis=1, keepdims=True)
    share = np.where(blocks >= 2 * size, 1e-10, 0.1)[:, None]
    return np.where(powers > 0, share * powers, np.where(level > 0, level, 1))[:, :, None] * np.eye(size)


class PilotMoments:
    """Exponential averages for every user. With `haste` above 1, the first blocks fade faster than their share."""

    _SAVED = ("own", "every", "mean", "seen", "blocks")

    def __init__(self, air: Air, size: int, memory: int, haste: float = 1.0) -> None:
        self._pilots, self._memory, self._haste = air.pilot_length, memory, haste
        self._own, self._every = np.zeros((2, air.users, size, size), complex)
        self._mean = np.zeros((air.users, size), complex)
        self._seen, self._blocks = np.zeros((2, air.users))

    def state(self, prefix: str) -> dict[str, Any]:
        return attributes(self, self._SAVED, prefix)

    def load(self, state: Mapping[str, Array], prefix: str) -> None:
        restore(self, self._SAVED, state, prefix)
        require((self._blocks >= 0) & (self._seen >= 0), prefix + "blocks")
        known = self.of(np.arange(len(self._own)))
        scattered = known.own - known.mean[:, :, None] * known.mean[:, None].conj()
        require_definite(np.concatenate([scattered, known.others]), prefix + "own")

    def forget(self, users: Array) -> None:
        for each in self._own, self._every, self._mean, self._seen, self._blocks:
            each[users] = 0

    def add(self, users: Array, columns: Array, vectors: Array, index: Array, sign: Array) -> None:
        """From vectors [block, pilot, column]. A user's entries are its row of `columns`, or else the only row."""
        blocks, pilots, width = vectors.shape
        flat, rows = vectors.reshape(-1, width), np.arange(blocks) * pilots + index.T[users]
        each = np.broadcast_to(columns, (len(users), columns.shape[1]))
        # Neighbouring columns are read together.
        run, runs = (columns.shape[1], columns[:, :1]) if _is_prefix(columns) else (1, columns)
        runs = runs.astype(np.int32)
        own = outer_sums(
            flat, rows, np.full(blocks, 1 / blocks), np.broadcast_to(runs, (len(users), runs.shape[1])), run
        )
        everything = np.broadcast_to(np.arange(len(flat)), (len(runs), len(flat)))
        every = outer_sums(flat, everything, np.full(len(flat), 1 / len(flat)), runs, run)
        signs = np.zeros((len(users), len(flat)))
        np.put_along_axis(signs, rows, sign.T[users], axis=1)
        sums = (signs @ flat.view(np.float32).astype(np.float64)).view(complex)
        mean = np.take_along_axis(sums, each, axis=1) * (each >= 0) / blocks

        self._seen[users] = seen = np.minimum(self._seen[users] + blocks, self._haste * self._memory)
        share = np.minimum(self._haste * blocks / seen, 1)
        self._blocks[users] = 1 / ((1 - share) ** 2 / np.maximum(self._blocks[users], 1) + share**2 / blocks)
        self._mean[users] += share[:, None] * (mean - self._mean[users])
        for average, fresh in (self._own, own), (self._every, every):
            average[users] += share[:, None, None] * (fresh - average[users])

    def transform(self, users: Array, matrices: Array) -> None:
        """As if the vectors y had been Tᴴ y, for matrices T [user, entry, entry]."""
        adjoint = matrices.conj().mT
        self._own[users], self._every[users] = (adjoint @ each[users] @ matrices for each in (self._own, self._every))
        self._mean[users] = (adjoint @ self._mean[users, :, None])[..., 0]

    def rest_on(self, users: Array | int, blocks_per_entry: int) -> Array:
        return np.asarray(self._blocks[users] >= blocks_per_entry * self._mean.shape[1])

    def of(self, users: Array) -> Observed:
        own, every, blocks, pilots = self._own[users], self._every[users], self._blocks[users], self._pilots
        loading = _loading(every, blocks)
        others = (pilots * every - own) / (pilots - 1)
        return Observed(own + loading, others + loading, self._mean[users], blocks, pilots)


def _is_prefix(columns: Array) -> bool:
    return bool((columns == np.arange(columns.shape[1])).all())


def require_definite(matrices: Array, key: str) -> None:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        require(False, key)


class Residual:
    """The covariance of the noise and of all but some users, measured on the pilots that none of those has sent."""

    _SAVED = ("listed", "average", "samples")

    def __init__(self, air: Air, memory: int) -> None:
        self._memory = memory * air.pilot_length
        self._listed = np.zeros(air.users, np.int64)
        self._average, self._samples = np.zeros((air.antennas, air.antennas), complex), 0

    def state(self, prefix: str) -> dict[str, Any]:
        return attributes(self, self._SAVED, prefix)

    def load(self, state: Mapping[str, Array], prefix: str) -> None:
        restore(self, self._SAVED, state, prefix)
        require_definite(self._loaded(), prefix + "average")

    def leave_out(self, listed: Array) -> None:
        """Takes bool [user]."""
        if (listed != self._listed).any():
            self._listed, self._samples = listed.astype(np.int64), 0

    def add(self, vectors: Array, index: Array) -> None:
        free = np.ones(vectors.shape[:2], bool)
        np.put_along_axis(free, index[:, self._listed > 0], False, axis=1)
        if count := len(rows := np.flatnonzero(free)):
            size, flat = len(self._average), vectors.reshape(-1, vectors.shape[2])
            fresh = outer_sums(flat, rows[None], np.full(count, 1 / count), np.zeros((1, 1), np.int32), size)[0]
            self._samples = min(self._samples + count, self._memory)
            self._average += min(count / self._samples, 1) * (fresh - self._average)

    def _loaded(self) -> Array:
        return np.asarray(self._average + _loading(self._average[None], np.array([self._samples]))[0])

    def estimate(self, total: Array, listed: Array) -> Array:
        """Where free pilots are too rare, it is the `total` covariance less the `listed` users', with a floor."""
        if self._samples >= _SAMPLES_PER_ENTRY * len(total):
            return self._loaded()
        values, vectors = np.linalg.eigh(total - listed.sum(axis=0))
        floor = max(np.linalg.eigvalsh(total)[0] / 4, 1e-10 * np.trace(total).real)
        return np.asarray(vectors * np.maximum(values, floor) @ vectors.conj().T)
