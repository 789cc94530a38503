"""Master-assisted channel estimation, after Angelou and Moonen.

The line of sight is the mean of a user's signed pilot. Its other radios send the master one fused signal each, with
which the master cancels the lines of sight of the users that collide with it.
"""

import math
from typing import Literal

import numpy as np

from rxpipe import Exchange, setting

from ..kernels import filtering, shares
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import ServingRadios
from .fits import Estimators, adjoint, inverse, radio_part
from .joint_estimator import TRUSTED_BLOCKS, JointEstimator
from .moments import Observed
from .radio_estimator import Plan
from .trees import Exchanges, Trees


def mace_estimators(seen: Observed, antennas: int, places: int, printed: bool) -> Estimators:
    """For the first `places` radios in the vectors. The printed form takes the scattering as a bare difference."""
    mean, pilots, own = seen.mean[:, :, None], seen.pilots, slice(antennas)
    steady = mean @ adjoint(mean)
    varying = seen.own - steady
    precision, parts = inverse(varying), np.zeros_like(varying)
    for start in range(0, places * antennas, antennas):
        rows = slice(start, start + antennas)
        parts[:, rows, rows] = radio_part(precision, seen.others, rows, antennas, seen.edge(antennas))
    scattered = parts[:, own, own]
    errors = (scattered - scattered @ precision[:, own, own] @ scattered) / pilots
    gain = ((varying - seen.others) if printed else parts) @ precision
    offsets = (mean - gain @ mean)[..., 0]
    covariances = (scattered + steady[:, own, own]) / pilots
    return Estimators(
        gain / math.sqrt(pilots), offsets / math.sqrt(pilots), (errors + adjoint(errors)) / 2, covariances
    )


class Mace(JointEstimator):
    """Estimates channels with a fixed line of sight: at each radio alone, or helped at the user's strongest radio."""

    estimation: Literal["master", "local", "central"] = setting(
        "master", "What the master is sent: one fused signal from each radio, nothing, or every antenna."
    )
    form: Literal["improved", "printed"] = setting(
        "improved", "Fit the scattering and fuse along the mean, or subtract and fuse by each block's estimate."
    )

    _HASTE = 1.5

    def prepare(self) -> None:
        super().prepare()
        load_kernels(shares.KERNELS)
        self._width = self.air.antennas if self.estimation == "central" else 1  # signals from each other radio
        self._fusing: tuple[Plan, filtering.FilterBank, shares.Products] | None = None

    def _size(self, places: int) -> int:
        return self.air.antennas + (places - 1) * self._width

    def _local_estimators(self, seen: Observed) -> Estimators:
        return mace_estimators(seen, self.air.antennas, 1, self.form == "printed")

    def _trees(self, ranked: Array, absent: tuple[int, ...]) -> Trees:
        return super()._trees(ranked[:0] if self.estimation == "local" else ranked, absent)

    def _layout(self, trees: Trees) -> tuple[Array, Array, int]:
        length = antennas = self.air.antennas
        columns = np.full((len(trees.users), self._size(trees.ranked.shape[1])), -1)
        columns[:, :antennas] = np.arange(antennas)
        for leaf, rows in trees.leaves.items():
            for row in rows:
                start = self._size(trees.ranked[row].tolist().index(leaf))
                columns[row, start : start + self._width] = range(length, length + self._width)
                length += self._width
        mastered = trees.ranked[:, 0] == self._radio
        return trees.users[mastered], columns[mastered], length

    def _refit(self, serving: ServingRadios, trees: Trees) -> Exchanges[None]:
        yield from ()
        joint, _ = self._follow(serving.ranked)
        mastered = np.flatnonzero(serving.ranked[:, 0] == self._radio)
        if len(users := mastered[joint.rest_on(mastered, TRUSTED_BLOCKS)]):
            places = serving.ranked.shape[1] if self.estimation == "central" else 1
            self._keep(users, mace_estimators(joint.of(users), self.air.antennas, places, self.form == "printed"))
        lengths = np.linalg.norm(self._seen.mean, axis=1, keepdims=True)
        self._along_means = (self._seen.mean.conj() / np.where(lengths > 0, lengths, 1)).astype(np.complex64)

    def _extend(self, plan: Plan, vectors: Array, index: Array, sign: Array) -> Exchanges[Array]:
        flat, users = vectors.reshape(-1, self.air.antennas), plan.trees.users
        if self.estimation == "central":
            fused = np.broadcast_to(flat.T, (len(users), *flat.T.shape))
        elif self.form == "printed":
            fused = self._along_estimates(plan, vectors, index, sign)
        else:
            with np.errstate(all="ignore"):
                fused = self._along_means.take(users, 0) @ flat.T
        if not (parts := (yield from plan.trees.gather(fused))):
            return vectors
        extended = np.concatenate([flat.T, *(part.reshape(-1, len(flat)) for part in parts.values())])
        return np.ascontiguousarray(extended.T).reshape(*vectors.shape[:2], -1)

    def _along_estimates(self, plan: Plan, vectors: Array, index: Array, sign: Array) -> Array:
        """ĥᴴ Y [user, block, pilot], for the local estimates."""
        users, antennas, pilots = plan.trees.users, self.air.antennas, self.air.pilot_length
        if self._fusing is None or self._fusing[0] is not plan:
            inputs = np.tile(np.arange(antennas), (len(users), 1))
            pairs = np.indices((len(users), pilots)).reshape(2, -1).T[:, None] * antennas + inputs[0, :, None]
            bank = filtering.filter_bank(self._alone.matrices[users], inputs, antennas)
            self._fusing = plan, bank, shares.Products(pairs, conjugate=True)
        _, bank, products = self._fusing
        local = filtering.apply_filters(bank, vectors, index.take(users, 1), sign.take(users, 1))
        local += self._alone.offsets[users]
        return products(local, vectors).reshape(len(vectors), len(users), pilots).swapaxes(0, 1)

    def _share(self, plan: Plan, channels: Array) -> Exchanges[Array]:
        """A central estimate goes back to the radios that it is for. It is zero while the master is still learning."""
        trees, antennas = plan.trees, self.air.antennas
        if self.estimation != "central" or not len(trees.users):
            return channels
        listed, by_place = np.searchsorted(plan.users, trees.users), channels.reshape(*channels.shape[:2], -1, antennas)
        parts = {
            leaf: by_place[:, listed[rows], (trees.ranked[rows] == leaf).argmax(axis=1)]
            for leaf, rows in trees.leaves.items()
        }
        for root, part in (yield Exchange(parts, list(trees.roots))).items():
            rows = listed[trees.roots[root]]
            by_place[:, rows, 0] = np.where(part != 0, part, by_place[:, rows, 0])
        return channels
