"""A radio's slow path: its users' subspaces, and the statistics of all that lies outside them."""

from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, Span, UsageError, setting

from ..assignment import PILOT, hops, users_by_pilot
from ..distributed.serving import require_one_radio
from ..kernels.arrays import Array
from ..memory import require_room
from ..messages import Soundings, Subspaces
from ..saved import Scale, attributes, require, restore
from .pursuit import Pursuit
from .tyler import Tyler

_RIPE = 3  # samples for each antenna, before a subspace does better than none
_SAVED = ("users", "seen", "moments", "pilots", "excess", "quiet", "noise", "frames")


class SubspaceLearner(Block):
    """Learns the subspace of each user that its radio serves, and issues them for fixed later frames."""

    method: Literal["tyler", "pursuit", "none"] = setting(
        "tyler", "Streaming Tyler, the paper's outlier pursuit, or no projection, which is pilot matching."
    )
    memory: int = setting(200, "How many frames of sounding an estimate is worth.", least=32, most=10**5)
    residual: Literal["spatial", "white"] = setting(
        "spatial", "What the radio does not serve is known by its covariance, or as in the paper by its power."
    )
    outlier_weight: float | None = setting(None, "Pursuit: λ. Unset, it suits each window.", least=1e-3, most=1e3)
    beams: bool = setting(True, "Pursuit: take the nearest DFT beams for the subspace.")

    inputs = {"soundings": Soundings}
    outputs = {"subspaces": Subspaces}
    worker = "slow"

    def check(self, air: Air) -> None:
        require_one_radio(air)
        if self.method != "pursuit" and (self.outlier_weight is not None or not self.beams):
            raise UsageError('outlier_weight and beams belong to the method "pursuit". Set that, or leave them out.')
        width = air.antennas + (self.memory if self.method == "pursuit" else 0)
        require_room(128 * air.pilot_length * air.antennas * width, "A radio's subspaces", "Lower memory or air.antennas")

    def prepare(self) -> None:
        self._scale, self._issued_until = Scale(self.setup, "subspaces"), 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        air, sizes = self.air, (self.air.pilot_length, self.air.antennas, self.memory)
        self._finder: Tyler | Pursuit | None = None
        if self.method != "none":
            self._finder = Tyler(*sizes) if self.method == "tyler" else Pursuit(*sizes, self.outlier_weight, self.beams)
        # By pilot: the user served on it, the frames since that changed, and the covariance of its matched pilot.
        self._users, self._seen = np.full(air.pilot_length, -1), np.zeros(air.pilot_length, np.int64)
        self._moments = np.zeros((air.pilot_length, air.antennas, air.antennas), complex)
        # By user: its pilot, and how much louder than usual its sounding is when no served user joins in.
        self._pilots, self._excess, self._quiet = np.full(air.users, -1), np.zeros(air.users), np.zeros(air.users)
        self._noise, self._frames = 0.0, 0

    def save_state(self) -> dict[str, Any]:
        learnt = {"learnt": self._finder.learnt} if self._finder else {}
        return attributes(self, _SAVED) | learnt | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, _SAVED, state)
        require((self._users >= -1) & (self._users < self.air.users), "users")
        for key in "seen", "quiet":
            require(state[key] >= 0, key)
        if self._finder:
            self._finder.learnt = state["learnt"]
        self._scale.load(state)

    def process(self, soundings: Soundings) -> Subspaces | None:
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.vecdot(soundings.samples, soundings.samples).real / self.air.antennas
            usable = np.isfinite(powers.sum(axis=1) + (abs(soundings.pilots) ** 2).sum(axis=(1, 2, 3)))
        usable &= powers.any(axis=1)  # an absent radio's samples are zeros
        if usable.any() and self._scale.changed(soundings.pilots[usable, 0]):
            self._start_afresh()
        self._follow(soundings.assignment)
        if usable.any():
            resources = hops(self.air, soundings.assignment, soundings.span)[usable]
            self._learn_levels(powers[usable].astype(float), resources)
            self._learn(soundings.samples[usable], soundings.pilots[usable], resources)
        if soundings.due <= self._issued_until:
            return None
        span, self._issued_until = Span(self._issued_until, soundings.due - self._issued_until), soundings.due
        return self._issue(span)

    def _follow(self, assignment: Array) -> None:
        users = users_by_pilot(assignment, self.setup.radio or 0, self.air.pilot_length)
        self._seen[users != self._users] = 0
        if self._finder:
            self._finder.forget(users != self._users)
        self._quiet[assignment[:, PILOT] != self._pilots] = 0
        self._users, self._pilots = users, assignment[:, PILOT].astype(np.int64)

    def _learn_levels(self, powers: Array, resources: Array) -> None:
        """From powers [frame, resource], and each user's resource [frame, user]."""
        quiet = np.ones(powers.shape, bool)
        np.put_along_axis(quiet, resources[:, self._users[self._users >= 0]], False, axis=1)
        self._frames = min(self._frames + len(powers), self.memory)
        self._noise += min(len(powers) / self._frames, 1) * (float(np.median(powers[quiet])) - self._noise)
        alone = np.take_along_axis(quiet, resources, axis=1)
        excess = (alone * (np.take_along_axis(powers, resources, axis=1) - powers[quiet].mean())).sum(axis=0)
        counts = alone.sum(axis=0)
        self._quiet = np.minimum(self._quiet + counts, np.maximum(self.memory, counts))
        self._excess += (excess - counts * self._excess) / np.maximum(self._quiet, 1)

    def _learn(self, samples: Array, pilots: Array, resources: Array) -> None:
        count, served = len(samples), np.flatnonzero(self._users >= 0)
        if self._finder and len(served):
            own = samples[np.arange(count), resources[:, self._users[served]].T]
            self._finder.add(served, own, self._seen[served])
        self._seen += count
        by_pilot = pilots.reshape(-1, *pilots.shape[2:]).transpose(1, 2, 0).astype(complex, order="C")
        fresh = by_pilot @ by_pilot.conj().mT / (by_pilot.shape[2] * self.air.pilot_length)
        shares = np.minimum(count / np.minimum(self._seen, self.memory / 2), 1)
        self._moments += shares[:, None, None] * (fresh - self._moments)

    def _issue(self, span: Span) -> Subspaces:
        air, identity, served = self.air, np.eye(self.air.antennas), self._users >= 0
        projectors = served[:, None, None] * identity.astype(complex)
        ripe = np.flatnonzero(served & (self._seen >= min(_RIPE * air.antennas, self.memory)))
        if self._finder and len(ripe):
            bases = self._finder.bases(ripe)
            projectors[ripe] = bases @ bases.conj().mT
        # What the projections leave of all pilots is the users not served, the served ones' fringes, and noise.
        inside = projectors @ self._moments
        covariances = inside @ projectors
        residual = (self._moments - inside - inside.conj().mT + covariances).sum(axis=0)
        power = np.trace(residual).real / air.antennas
        doubt = 1 if self.residual == "white" else air.antennas / (air.antennas + self._frames * air.pilot_length)
        noise = self._noise or 1.0
        floor = 1e-3 * noise + 1e-9 * np.einsum("pii->", self._moments).real
        residual = (1 - doubt) * residual + (doubt * power + floor) * identity
        unserved = np.where((self._pilots >= 0) & (self._quiet > 0), np.maximum(self._excess, 0), 0)
        return Subspaces(span, self._users, projectors, covariances, residual, noise, unserved, span.end)
