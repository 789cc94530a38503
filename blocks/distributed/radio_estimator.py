"""What the radios' channel estimators share: learning at each review, and filtering every block."""

import dataclasses
from collections.abc import Generator, Iterator
from typing import Any, ClassVar

import numpy as np

from rxpipe import Air, Block, Exchange, Message, setting

from ..absence import finite_blocks
from ..kernels import covariance, filtering, matrices
from ..kernels.arrays import Array, by_block
from ..kernels.compiler import load_kernels
from ..messages import LocalChannels, Pilots, ServingRadios
from ..saved import Scale
from .fits import Estimators, local_estimators
from .moments import Observed, PilotMoments, Residual
from .serving import joined_blocks, require_one_radio
from .timetable import Comb
from .trees import Exchanges, Trees, without_radios

_MOST_PLANS = 16  # sets of absent radios whose filters are kept


@dataclasses.dataclass(eq=False)
class Plan:
    """How some users' channels are estimated, until the next review and while the same radios are absent."""

    ranked: Array
    users: Array
    trees: Trees  # of the users whose radios are all there; the others are estimated locally
    joint: Array  # the users for which summaries arrive here
    columns: Array  # [joint user, entry]: its antennas and summaries, in the extended vectors
    bank: filtering.FilterBank | None
    offsets: Array | None
    statistics: tuple[Array, Array, Array, Array]  # its errors, others, residual and gains, as in LocalChannels
    revision: int


class RadioEstimator(Block):
    """A subclass may extend the radio's pilots by summaries from the user's other radios."""

    memory: int = setting(5000, "How many sampled blocks the averages are worth.", least=2, most=10**6)

    inputs = {"pilots": Pilots, "serving": ServingRadios}
    outputs: ClassVar[dict[str, type[Message]]] = {"local": LocalChannels}

    def check(self, air: Air) -> None:
        require_one_radio(air)

    def prepare(self) -> None:
        load_kernels(covariance.KERNELS, filtering.KERNELS, matrices.KERNELS)
        self._radio, self._everyone = self.setup.radio or 0, np.arange(self.air.users)
        self._scale, self._comb, self._revision = Scale(self.setup, "covariances"), Comb(self.air), 0
        self._reviewed: tuple[int, int] | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._local = PilotMoments(self.air, self.air.antennas, self.memory)
        self._residual = Residual(self.air, self.memory)
        self._unread: dict[Plan, list[tuple[Array, ...]]] = {}
        self._plans: dict[tuple[int, ...], Plan] = {}

    def save_state(self) -> dict[str, Any]:
        return self._local.state("local_") | self._residual.state("residual_") | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._local.load(state, "local_")
        self._residual.load(state, "residual_")
        self._scale.load(state)

    def process(self, pilots: Pilots, serving: ServingRadios) -> Generator[Message | Exchange, Any, None]:
        span, absent = pilots.span, tuple(pilots.absent)
        if self._reviewed != (serving.number, serving.since):
            yield from self._review(pilots, serving)
            self._reviewed = serving.number, serving.since
        if (plan := self._plans.get(absent)) is None:
            if len(self._plans) > _MOST_PLANS:
                self._plans.clear()
            plan = self._plans[absent] = self._plan(serving.ranked, absent)
        vectors, index, sign = (by_block(each) for each in (pilots.vectors, pilots.index, pilots.sign))
        extended = (yield from self._extend(plan, vectors, index, sign)) if len(plan.trees.users) else vectors
        if self._radio not in absent:
            positions = self._comb.positions(span)
            by_frame = extended.reshape(*pilots.vectors.shape[:3], -1), pilots.index, pilots.sign
            self._unread.setdefault(plan, []).append(tuple(each[:, positions] for each in by_frame))
        channels = yield from self._share(plan, self._filtered(plan, extended, index, sign))
        yield self._message(LocalChannels, pilots, plan, channels)
        yield from self._more(pilots, plan)

    def _filtered(self, plan: Plan, vectors: Array, index: Array, sign: Array) -> Array:
        if plan.bank is None:
            return np.zeros((len(vectors), 0, self.air.antennas), np.complex64)
        channels = filtering.apply_filters(plan.bank, vectors, index.take(plan.users, 1), sign.take(plan.users, 1))
        if plan.offsets is not None:
            channels += plan.offsets
        return channels

    def _message(self, kind: type[LocalChannels], pilots: Pilots, plan: Plan, channels: Array) -> LocalChannels:
        shape = *pilots.index.shape[:2], len(plan.users), self.air.antennas
        own = np.ascontiguousarray(channels[..., : self.air.antennas]).reshape(shape)
        return kind(pilots.span, self._radio, plan.users.tolist(), own, plan.ranked, *plan.statistics, plan.revision)

    def _review(self, pilots: Pilots, serving: ServingRadios) -> Exchanges[None]:
        present = self._radio not in pilots.absent
        if present and self._scale.changed(pilots.vectors[0]):
            self._start_afresh()
        self._residual.leave_out((serving.ranked == self._radio).any(axis=1))
        unread, self._unread, self._plans = self._unread, {}, {}
        for plan, parts in unread.items():
            self._learn(plan, *map(joined_blocks, zip(*parts, strict=True)))
        if present and not unread:  # at the start, this frame's own pilots have to serve
            self._learn(None, pilots.vectors[0], pilots.index[0], pilots.sign[0])
        self._seen = self._local.of(self._everyone)
        self._alone = self._local_estimators(self._seen)
        yield from self._refit(serving, self._trees(serving.ranked, tuple(pilots.absent)))

    def _learn(self, plan: Plan | None, *blocks: Array) -> None:
        blocks = finite_blocks(*blocks)
        if len(blocks[0]):
            self._add(plan, *blocks)

    def _add(self, plan: Plan | None, vectors: Array, index: Array, sign: Array) -> None:
        self._local.add(self._everyone, np.arange(self.air.antennas)[None], vectors, index, sign)
        self._residual.add(vectors, index)

    def _plan(self, ranked: Array, absent: tuple[int, ...]) -> Plan:
        present = without_radios(ranked, absent)
        users = np.flatnonzero((present == self._radio).any(axis=1))
        return self._plan_for(users, present, self._trees(ranked, absent), self._residual)

    def _plan_for(self, users: Array, ranked: Array, trees: Trees, residual: Residual) -> Plan:
        antennas = self.air.antennas
        joint, columns, length = self._layout(trees)
        size = columns.shape[1] if len(joint) else antennas
        filters, offsets = np.zeros((len(users), size, size), complex), np.zeros((len(users), size), np.complex64)
        filters[:, :antennas, :antennas], offsets[:, :antennas], errors, covariances = (e[users] for e in self._alone)
        inputs = np.tile(np.where(np.arange(size) < antennas, np.arange(size), -1), (len(users), 1))
        for user, entries in zip(joint.tolist(), columns, strict=True):
            if better := self._joint_estimator(user):
                row = np.searchsorted(users, user)
                filters[row], offsets[row], errors[row], inputs[row] = *better[:3], entries
        bank = filtering.filter_bank(filters, inputs, length) if len(users) else None
        total = (self._seen.own[0] + (self._seen.pilots - 1) * self._seen.others[0]) / self._seen.pilots
        gains = np.einsum("kii->k", covariances).real
        statistics = errors, self._seen.others[users], residual.estimate(total, covariances), gains
        self._revision += 1
        added = offsets if offsets.any() else None
        return Plan(ranked, users, trees, joint, columns, bank, added, statistics, self._revision)

    # What follows suits estimation from the radio's own antennas alone.

    def _local_estimators(self, seen: Observed) -> Estimators:
        return local_estimators(seen)

    def _trees(self, ranked: Array, absent: tuple[int, ...]) -> Trees:
        return Trees(self._radio, ranked[:0])

    def _layout(self, trees: Trees) -> tuple[Array, Array, int]:
        """A plan's `joint` and `columns`, and the length of an extended vector."""
        return trees.users[:0], np.zeros((0, self.air.antennas), np.int64), self.air.antennas

    def _joint_estimator(self, user: int) -> tuple[Array, ...] | None:
        return None

    def _refit(self, serving: ServingRadios, trees: Trees) -> Exchanges[None]:
        yield from ()

    def _extend(self, plan: Plan, vectors: Array, index: Array, sign: Array) -> Exchanges[Array]:
        yield from ()
        return vectors

    def _share(self, plan: Plan, channels: Array) -> Exchanges[Array]:
        yield from ()
        return channels

    def _more(self, pilots: Pilots, plan: Plan) -> Iterator[Message]:
        return iter(())
