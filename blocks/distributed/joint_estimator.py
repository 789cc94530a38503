"""What the estimators share that extend a radio's pilots by other radios' summaries."""

from typing import Any, ClassVar

import numpy as np

from ..kernels.arrays import Array
from ..saved import attributes, restore
from .fits import Estimators
from .moments import PilotMoments
from .radio_estimator import Plan, RadioEstimator
from .trees import Trees

TRUSTED_BLOCKS = 40  # for each entry of a vector; with fewer, the local estimate is the better one


class JointEstimator(RadioEstimator):
    """Keeps statistics of the extended vectors too, for as long as a user's radios stay the same."""

    exchanges = True
    _HASTE: ClassVar[float]

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._joint: PilotMoments | None = None
        self._members = np.zeros((self.air.users, 0), np.int32)
        self._fitted: dict[int, tuple[Array, ...]] = {}

    def _size(self, places: int) -> int:
        """The entries of a user's extended vector."""
        raise NotImplementedError

    def _moments_for(self, members: Array) -> PilotMoments:
        if self._joint is None or self._members.shape != members.shape:
            self._joint = PilotMoments(self.air, self._size(members.shape[1]), self.memory, self._HASTE)
            self._members = np.full_like(members, -1)
        return self._joint

    def save_state(self) -> dict[str, Any]:
        joint = self._joint.state("joint_") | attributes(self, ("members",)) if self._joint else {}
        return super().save_state() | joint

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        if "members" in state:
            places = state["members"].size // self.air.users
            self._moments_for(np.zeros((self.air.users, max(places, 1)), np.int32)).load(state, "joint_")
            restore(self, ("members",), state)

    def _follow(self, members: Array) -> tuple[PilotMoments, Array]:
        """Forgets the users whose radios have changed, and gives those users too."""
        joint = self._moments_for(members)
        joint.forget(changed := np.flatnonzero((members != self._members).any(axis=1)))
        self._members = members
        self._fitted = {user: fit for user, fit in self._fitted.items() if user not in changed}
        return joint, changed

    def _keep(self, users: Array, estimators: Estimators) -> None:
        self._fitted.update(zip(users.tolist(), zip(*estimators, strict=True), strict=True))

    def _add(self, plan: Plan | None, vectors: Array, index: Array, sign: Array) -> None:
        super()._add(plan, vectors, index, sign)
        if plan and self._joint and len(plan.joint):
            self._joint.add(plan.joint, plan.columns, vectors, index, sign)

    def _trees(self, ranked: Array, absent: tuple[int, ...]) -> Trees:
        whole = ((ranked >= 0).sum(axis=1) > 1) & ~np.isin(ranked, absent).any(axis=1)
        return Trees(self._radio, np.where(whole[:, None], ranked, -1))

    def _joint_estimator(self, user: int) -> tuple[Array, ...] | None:
        return self._fitted.get(user) if self._joint and self._joint.rest_on(user, TRUSTED_BLOCKS) else None
