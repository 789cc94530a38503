"""Channel estimation at a radio, from assigned pilots."""

import math
from typing import Any

import numpy as np

from rxpipe import Air, Block

from ..assignment import RADIOS, same, users_by_pilot
from ..distributed.serving import require_one_radio
from ..distributed.trees import without_radios
from ..kernels import filtering
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import LocalChannels, Pilots, Subspaces
from ..training import require_assigned_pilots


class Projection(Block):
    """Projects each served user's matched pilot onto its subspace. A newcomer's is taken as it is."""

    inputs = {"pilots": Pilots, "subspaces": Subspaces}
    outputs = {"local": LocalChannels}

    def check(self, air: Air) -> None:
        require_one_radio(air)
        require_assigned_pilots(air)

    def prepare(self) -> None:
        load_kernels(filtering.KERNELS)
        self._radio, self._revision = self.setup.radio or 0, 0
        self._assignment: Array | None = None
        self._planned_for: tuple[int, tuple[int, ...]] | None = None

    def process(self, pilots: Pilots, subspaces: Subspaces) -> LocalChannels:
        assert pilots.assignment is not None  # `despread` has refused a stream without
        facts = subspaces.revision, tuple(pilots.absent)
        if facts != self._planned_for or not same(pilots.assignment, self._assignment):
            self._planned_for, self._assignment = facts, pilots.assignment
            self._plan(pilots.assignment, subspaces, facts[1])
        shape = *pilots.vectors.shape[:2], len(self._users), self.air.antennas
        channels = np.zeros(0, np.complex64)
        if self._users:
            vectors = pilots.vectors.reshape(-1, *pilots.vectors.shape[2:])
            if len(self._picks) != len(vectors):
                self._picks = np.tile(self._picks[0], (len(vectors), 1))
                self._gains = np.full(self._picks.shape, 1 / math.sqrt(self.air.pilot_length), np.float32)
            channels = filtering.apply_filters(self._bank, vectors, self._picks, self._gains)
        return LocalChannels(pilots.span, self._radio, self._users, channels.reshape(shape), **self._statistics)

    def _plan(self, assignment: Array, subspaces: Subspaces, absent: tuple[int, ...]) -> None:
        air, identity = self.air, np.eye(self.air.antennas)
        by_pilot = users_by_pilot(assignment, self._radio, air.pilot_length)
        pilots = np.argsort(by_pilot)
        pilots = pilots[(by_pilot[pilots] >= 0) & (self._radio not in absent)]
        known = (by_pilot == subspaces.users)[pilots, None, None]
        projectors = np.where(known, subspaces.projectors[pilots], identity)
        covariances = np.where(known, subspaces.covariances[pilots], subspaces.noise * identity)
        self._users, self._revision = by_pilot[pilots].tolist(), self._revision + 1
        self._picks = pilots[None]
        self._gains = np.full(self._picks.shape, 1 / math.sqrt(air.pilot_length), np.float32)
        if self._users:
            columns = np.tile(np.arange(air.antennas), (len(pilots), 1))
            self._bank = filtering.filter_bank(projectors, columns, air.antennas)
        unserved = subspaces.unserved.copy()
        unserved[self._users] = 0
        self._statistics: dict[str, Any] = {
            "ranked": without_radios(assignment[:, RADIOS], absent),
            "errors": subspaces.noise / air.pilot_length * projectors,
            "others": subspaces.residual + covariances.sum(axis=0) - covariances,
            "residual": subspaces.residual,
            "gains": np.einsum("kii->k", covariances).real,
            "revision": self._revision,
            "noise": subspaces.noise,
            "unserved": unserved,
        }
