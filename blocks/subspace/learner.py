"""The slow path: the served users' subspaces, and the statistics of all that lies outside them."""

from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, Span, UsageError, setting

from ..assignment import hops, users_by_pilot
from ..kernels.arrays import Array
from ..memory import require_room
from ..messages import Soundings, Subspaces
from ..saved import Scale, attributes, require, restore
from .levels import Levels
from .pursuit import Pursuit
from .tyler import Tyler

_RIPE = 3  # samples for each antenna, before a subspace does better than none
_SAVED = ("users", "seen", "moments")


class SubspaceLearner(Block):
    """Learns each user's subspace at each radio that serves it, and issues them for fixed later frames."""

    method: Literal["tyler", "pursuit", "none"] = setting(
        "tyler", "Streaming Tyler, the paper's outlier pursuit, or no projection, which is pilot matching."
    )
    memory: int = setting(200, "How many frames of sounding an estimate is worth.", least=32, most=10**5)
    residual: Literal["spatial", "white"] = setting(
        "spatial", "What a radio does not serve is known by its covariance, or as in the paper by its power."
    )
    outlier_weight: float | None = setting(None, "Pursuit: λ. Unset, it suits each window.", least=1e-3, most=1e3)
    beams: bool = setting(True, "Pursuit: take the nearest DFT beams for the subspace.")

    inputs = {"soundings": Soundings}
    outputs = {"subspaces": Subspaces}
    worker = "slow"

    def check(self, air: Air) -> None:
        if self.method != "pursuit" and (self.outlier_weight is not None or not self.beams):
            raise UsageError('outlier_weight and beams belong to the method "pursuit". Set that, or leave them out.')
        values = air.pilot_length * air.channels * (air.antennas + self.memory * (self.method == "pursuit"))
        require_room(128 * values, "The subspaces", "Lower memory, air.antennas, air.radios or air.pilot_length")

    def prepare(self) -> None:
        self._scale, self._issued_until = Scale(self.setup, "subspaces"), 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        air, slots = self.air, (self.air.radios, self.air.pilot_length)
        shape = *slots, air.antennas
        self._finder: Tyler | Pursuit | None = None
        if self.method == "tyler":
            self._finder = Tyler(shape, self.memory)
        elif self.method == "pursuit":
            self._finder = Pursuit(shape, self.memory, self.outlier_weight, self.beams)
        # By radio and pilot: the user served, the frames since that changed, and the matched pilot's covariance.
        self._users, self._seen = np.full(slots, -1), np.zeros(slots, np.int64)
        self._moments, self._levels = np.zeros((*shape, air.antennas), complex), Levels(air, self.memory)

    def save_state(self) -> dict[str, Any]:
        learnt = {"learnt": self._finder.learnt} if self._finder else {}
        return attributes(self, _SAVED) | learnt | self._levels.state() | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, _SAVED, state)
        require((self._users >= -1) & (self._users < self.air.users), "users")
        require(self._seen >= 0, "seen")
        if self._finder:
            self._finder.learnt = state["learnt"]
        self._levels.load(state)
        self._scale.load(state)

    def process(self, soundings: Soundings) -> Subspaces | None:
        air = self.air
        if self._scale.changed(soundings.pilots):
            self._start_afresh()
        users = users_by_pilot(soundings.assignment, self.setup)
        changed, self._users = users != self._users, users
        self._seen[changed] = 0
        if self._finder:
            self._finder.forget(changed)

        by_radio = (each.reshape(*each.shape[:2], air.radios, -1) for each in (soundings.samples, soundings.pilots))
        samples, pilots = by_radio
        with np.errstate(over="ignore", invalid="ignore"):
            powers, of_pilots = _powers(samples), _powers(pilots)
            totals = (powers.sum(axis=1) + of_pilots.sum(axis=1)) * air.antennas * len(samples)
        usable = (totals > 0) & (totals < np.inf)  # [frame, radio]; an absent radio's samples are zeros
        if not usable.all():
            samples, pilots = (np.where(usable[:, None, :, None], each, 0) for each in (samples, pilots))
        resources = hops(air, soundings.assignment, soundings.span)
        self._levels.learn(powers, usable, resources, soundings.assignment, users)
        self._learn(samples, pilots, resources, usable.sum(axis=0)[:, None])

        if soundings.due <= self._issued_until:
            return None
        span, self._issued_until = Span(self._issued_until, soundings.due - self._issued_until), soundings.due
        return self._issue(span)

    def _learn(self, samples: Array, pilots: Array, resources: Array, counts: Array) -> None:
        served = (self._users >= 0) & (counts > 0)
        if self._finder and served.any():
            own = samples[np.arange(len(samples)), resources.T[self._users[served]], np.nonzero(served)[0][:, None]]
            self._finder.add(served, own, self._seen[served])
        self._seen += counts
        by_slot = pilots.transpose(2, 1, 0, 3).astype(complex, order="C")
        sums = by_slot.mT @ by_slot.conj()
        shares = counts / np.maximum(np.minimum(self._seen, self.memory / 2), np.maximum(counts, 1))
        self._moments *= (1 - shares)[..., None, None]
        self._moments += sums * (shares / np.maximum(counts, 1) / self.air.pilot_length)[..., None, None]

    def _issue(self, span: Span) -> Subspaces:
        air, identity, served = self.air, np.eye(self.air.antennas), self._users >= 0
        projectors = served[..., None, None] * identity.astype(complex)
        ripe = served & (self._seen >= min(_RIPE * air.antennas, self.memory))
        if self._finder and ripe.any():
            bases = self._finder.bases(ripe)
            projectors[ripe] = bases @ bases.conj().mT
        # What the projections leave of all pilots is the users not served, the served ones' fringes, and noise.
        inside = projectors @ self._moments
        covariances = inside @ projectors
        total, cross = self._moments.sum(axis=1), inside.sum(axis=1)
        residual = total - cross - cross.conj().mT + covariances.sum(axis=1)
        noise, unserved = self._levels.estimates()
        doubt = air.antennas / (air.antennas + self._seen.max(axis=1) * air.pilot_length * (self.residual != "white"))
        white = doubt * _trace(residual) / air.antennas + 1e-3 * noise + 1e-9 * _trace(total)
        residual = (1 - doubt)[:, None, None] * residual + white[:, None, None] * identity
        return Subspaces(span, self._users, projectors, covariances, residual, noise, unserved, span.end)


def _powers(values: Array) -> Array:
    parts = values.view(np.float32)
    return np.asarray(np.einsum("...a,...a->...", parts, parts) / values.shape[-1])


def _trace(matrices: Array) -> Array:
    return np.asarray(np.einsum("...ii->...", matrices).real)
