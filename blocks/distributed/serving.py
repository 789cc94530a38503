"""The radios report their gains, and the centre tells them whom they serve."""

from typing import Any

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..absence import own_absent
from ..estimation.gains import GAIN_MEMORY, LOYALTY, GainTracker, merits_of
from ..estimation.serving import SERVING_DOC, Serving, listed_clusters, serves_of
from ..kernels.arrays import Array, by_block
from ..messages import Pilots, RadioGains, ServingRadios
from ..saved import Scale, attributes, require, restore
from ..training import require_random_pilots
from .timetable import Comb, Timetable


def require_one_radio(air: Air) -> None:
    if air.radios > 1:
        raise UsageError("It works on the antennas of one radio. Set per_radio = true in its table.")


class RadioGainsReporter(Block):
    """Learns how strongly its radio hears each user, and reports that at each review."""

    inputs = {"pilots": Pilots}
    outputs = {"gains": RadioGains}

    def check(self, air: Air) -> None:
        require_one_radio(air)
        require_random_pilots(air)

    def prepare(self) -> None:
        self._gains, self._timetable = GainTracker(self.air, GAIN_MEMORY), Timetable(self.setup)
        self._scale, self._comb = Scale(self.setup), Comb(self.air)
        self._unread: list[tuple[Array, Array]] = []

    def save_state(self) -> dict[str, Any]:
        return self._gains.state() | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._gains.load(state)
        self._scale.load(state)

    def process(self, pilots: Pilots) -> RadioGains | None:
        positions, report = self._comb.positions(pilots.span), None
        present = not own_absent(self.setup, pilots.absent)
        vectors, index = pilots.vectors[:, positions], pilots.index[:, positions]
        if span := self._timetable.review(pilots.span):
            if present and self._scale.changed(pilots.vectors[0]):
                self._gains = GainTracker(self.air, GAIN_MEMORY)
            unread, self._unread = self._unread or [(vectors[:1], index[:1])] * present, []
            if unread:
                self._gains.learn(*(joined_blocks(each) for each in zip(*unread, strict=True)))
            gains, error = self._gains.estimates()
            report = RadioGains(span, self.setup.radio or 0, gains[:, 0].copy(), error, bool(unread))
        if present:
            self._unread.append((vectors, index))
        return report


def joined_blocks(parts: tuple[Array, ...]) -> Array:
    """Arrays [frame, position, ...] as one [block, ...]."""
    return np.concatenate([by_block(part) for part in parts])


class ServingChoice(Block):
    """Chooses each user's radios among those that are heard from, and names the strongest."""

    serving: Serving = setting(3, SERVING_DOC)

    inputs = {"gains": RadioGains}
    outputs = {"serving": ServingRadios}
    gathers = ("gains",)
    spares_radios = True

    def _listed(self, air: Air) -> Array:
        by_default = self.serving == ServingChoice.serving and air.radios < 3
        return listed_clusters("all" if by_default else self.serving, air)

    def check(self, air: Air) -> None:
        self._listed(air)

    def caveat(self, air: Air) -> str | None:
        loads = serves_of(self._listed(air), air.radios).sum(axis=0)
        load, which = (loads.max(), "") if isinstance(self.serving, list) else (loads.mean(), " on average")
        if load < air.antennas:
            return None
        return (
            f"A radio serves {load:.3g} users{which} with {air.antennas} antennas, so its summaries are no smaller "
            "than its raw samples. To save fronthaul, serve each user by fewer radios."
        )

    def prepare(self) -> None:
        listed = self._listed(self.air)
        self._allowed = serves_of(listed, self.air.radios) | (not isinstance(self.serving, list))
        self._ranked, self._number = np.full_like(listed, -1), 0

    def save_state(self) -> dict[str, Any]:
        return attributes(self, ("ranked", "number"))

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, ("ranked", "number"), state)
        require((self._ranked >= -1) & (self._ranked < self.air.radios), "ranked")

    def process(self, gains: tuple[RadioGains, ...]) -> ServingRadios:
        air, span, before = self.air, gains[0].span, self._ranked
        table, errors, heard = np.zeros((air.users, air.radios)), np.zeros(air.radios), np.zeros(air.radios, bool)
        for report in gains:
            table[:, report.radio], errors[report.radio] = report.gains, report.error[0]
            heard[report.radio] = report.heard
        merits = merits_of(table, errors, before if self._number else None)
        # Among radios with no sure gain, the likeliest fills a place that has come free.
        order = np.lexsort((-table, np.where(self._allowed & heard, -merits, np.inf)))[:, : before.shape[1]]
        chosen = np.take_along_axis(self._allowed & heard, order, axis=1)
        strength = np.take_along_axis(table, order, axis=1) * np.where(order == before[:, :1], LOYALTY, 1)
        first = np.arange(order.shape[1]) == np.where(chosen, strength, -np.inf).argmax(axis=1, keepdims=True)
        places = np.lexsort((order, ~first, ~chosen))
        self._ranked = np.take_along_axis(np.where(chosen, order, -1), places, axis=1).astype(np.int32)
        self._number += 1
        return ServingRadios(span, self._ranked, self._number, span.first)
