"""Channel estimation from assigned pilots."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from rxpipe import Air, Block, Message

from ..assignment import RADIOS, same, users_by_pilot
from ..distributed.serving import require_one_radio
from ..distributed.trees import without_radios
from ..kernels import filtering
from ..kernels.arrays import Array, by_block, cluster_channels
from ..kernels.compiler import load_kernels
from ..messages import LocalChannels, PairChannels, Pilots, Subspaces
from ..training import require_assigned_pilots
from .pairs import gains_of


class Projection(Block):
    """Projects each served user's matched pilot onto its subspace. A newcomer's is taken as it is."""

    inputs = {"pilots": Pilots, "subspaces": Subspaces}
    outputs: ClassVar[dict[str, type[Message]]] = {"pairs": PairChannels}

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)

    def prepare(self) -> None:
        load_kernels(filtering.KERNELS)
        self._assignment: Array | None = None
        self._planned_for: tuple[int, tuple[int, ...]] | None = None
        self._revision = 0

    def process(self, pilots: Pilots, subspaces: Subspaces) -> PairChannels | LocalChannels:
        assert pilots.assignment is not None  # `despread` has refused a stream without
        facts = subspaces.revision, tuple(pilots.absent)
        if facts != self._planned_for or not same(pilots.assignment, self._assignment):
            self._planned_for, self._assignment = facts, pilots.assignment
            self._plan(pilots, pilots.assignment, subspaces)
        vectors, channels = by_block(pilots.vectors), np.zeros(0, np.complex64)
        if len(self._pilots):
            picks = np.tile(self._pilots, (len(vectors), 1))
            gains = np.full(picks.shape, 1 / math.sqrt(self.air.pilot_length), np.float32)
            channels = filtering.apply_filters(self._bank, vectors, picks, gains)
        channels = channels.reshape(*pilots.vectors.shape[:2], len(self._pilots), self.air.antennas)
        return replace(self._blank, span=pilots.span, channels=channels)

    def _plan(self, pilots: Pilots, assignment: Array, subspaces: Subspaces) -> None:
        air, radio, identity = self.air, self.setup.radio, np.eye(self.air.antennas)
        users = users_by_pilot(assignment, self.setup)
        radios, self._pilots = np.nonzero((users >= 0) & (radio not in pilots.absent))
        order = np.lexsort((users[radios, self._pilots], radios))
        slots = radios, self._pilots = radios[order], self._pilots[order]
        projectors, covariances = subspaces.projectors[slots], subspaces.covariances[slots]
        new, noise = (users != subspaces.users)[slots], subspaces.noise[radios, None, None]
        projectors[new], covariances[new] = identity, noise[new] * identity
        if len(radios):
            self._bank = filtering.filter_bank(
                projectors, cluster_channels(radios[:, None], air.antennas), air.channels
            )
        unserved = subspaces.unserved.copy()
        unserved[radios, users[slots]], self._revision = 0, self._revision + 1
        pairs = PairChannels(
            pilots.span, np.empty((0, 0, 0, 0)), users[slots], np.searchsorted(radios, np.arange(air.radios + 1)),
            assignment[:, RADIOS], noise / air.pilot_length * projectors, covariances, subspaces.residual,
            subspaces.noise, unserved, self._revision, absent=pilots.absent,
        )  # fmt: skip
        self._blank = self._message(pairs)

    def _message(self, pairs: PairChannels) -> PairChannels | LocalChannels:
        return pairs


class LocalProjection(Projection):
    """The same at one radio, for that radio's own combiner."""

    outputs = {"local": LocalChannels}

    def check(self, air: Air) -> None:
        super().check(air)
        require_one_radio(air)

    def _message(self, pairs: PairChannels) -> LocalChannels:
        ranked, residual = without_radios(pairs.ranked, pairs.absent), pairs.residual[0]
        others = residual + pairs.covariances.sum(axis=0) - pairs.covariances
        statistics = pairs.errors, others, residual, gains_of(pairs), pairs.revision
        return LocalChannels(
            pairs.span, self.setup.radio or 0, pairs.users.tolist(), pairs.channels, ranked, *statistics
        )
