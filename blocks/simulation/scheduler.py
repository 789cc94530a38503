"""Cluster formation and pilot assignment, after Götsch et al. It stands for the network's control plane."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rxpipe import Air

from ..assignment import AWAY, OFFSET, OUTAGE, PILOT, RADIOS, SQUARE, nobody
from ..kernels.arrays import Array
from .draws import Draws, Purpose, uniform
from .geometry import Geometry
from .power import PowerControl
from .scenario import Scenario
from .traffic import STEP_FRAMES, Traffic

HANDOVER_FRAMES = 16 * STEP_FRAMES

_CELLS = 4  # on a side; each has a Latin square of its own
_TABLES_KEPT = 16


class Clusters:
    """Users join one at a time, and nobody is moved to make room."""

    def __init__(self, air: Air, places: int) -> None:
        self.table = nobody(air.users, min(places, air.radios))
        self._free = np.ones((air.radios, air.pilot_length), bool)
        self._free_hops = np.ones((air.sounding_size, air.sounding_size), bool)  # [square, offset]
        self._free_hops[0] = False

    def leave(self, user: int) -> None:
        row = self.table[user]
        if row[PILOT] >= 0:
            self._free[row[RADIOS][row[RADIOS] >= 0], row[PILOT]] = True
            self._free_hops[row[SQUARE], row[OFFSET]] = True
        row[:] = AWAY

    def join(self, user: int, margins: Array, cell: int, pick: Callable[[Array], int]) -> None:
        """A radio may serve where its entry of `margins` is at least 1. `pick` chooses among the leader's pilots."""
        order = np.argsort(-margins, kind="stable")
        eligible = order[(margins[order] >= 1) & self._free[order].any(axis=1)]
        row = self.table[user]
        if not len(eligible):
            row[PILOT] = OUTAGE
            return
        pilot = pick(np.flatnonzero(self._free[eligible[0]]))
        radios = eligible[self._free[eligible, pilot]][: len(row[RADIOS])]
        # A full square hands on to the next.
        size = len(self._free_hops)
        own = (1 + cell % (size - 1)) * size
        square, offset = divmod((own + np.roll(self._free_hops.ravel(), -own).argmax()) % size**2, size)
        row[: 3 + len(radios)] = pilot, square, offset, *radios
        self._free[radios, pilot] = self._free_hops[square, offset] = False


class Scheduler:
    """Reviews whenever somebody joins or leaves, and hands moving users over now and then.

    An assignment depends on all earlier ones, so asking for a frame far ahead takes every review on the way.
    """

    def __init__(
        self, scenario: Scenario, air: Air, draws: Draws, geometry: Geometry, traffic: Traffic, power: PowerControl
    ) -> None:
        self._scenario, self._air, self._draws = scenario, air, draws
        self._geometry, self._traffic, self._power = geometry, traffic, power
        row, column = np.divmod(np.arange(_CELLS**2), _CELLS)
        self._cells = (geometry.size.real * (column + row % 2 / 2) + 1j * geometry.size.imag * row) / _CELLS
        self._start()

    def at(self, frame: int) -> Array:
        if self._tables and frame < self._tables[0][0]:
            self._start()
        while self._until <= frame:
            self._review(self._until)
        return next(table for since, table in reversed(self._tables) if since <= frame)

    def _start(self) -> None:
        self._clusters = Clusters(self._air, self._scenario.cluster_size)
        self._visits, self._until = np.full(self._air.users, -1), 0
        self._tables: deque[tuple[int, Array]] = deque(maxlen=_TABLES_KEPT)

    def _review(self, frame: int) -> None:
        scenario, air, clusters, geometry = self._scenario, self._air, self._clusters, self._geometry
        visits, present, self._until = self._traffic.presence(frame)
        if scenario.speed_mps:
            self._until = min(self._until, frame - frame % HANDOVER_FRAMES + HANDOVER_FRAMES)
        seconds = frame * air.frame_seconds
        snr = self._power.snr(geometry.links(visits, seconds).gain)
        margins = air.antennas * snr / 10 ** (scenario.cluster_threshold_db / 10)
        cells = abs(geometry.way(self._cells, geometry.places(visits, seconds))).argmin(axis=1)
        luck = uniform(self._draws.keys(Purpose.PILOT, np.arange(air.users), visits), 1)[:, 0]
        before, stayed = clusters.table[:, PILOT].copy(), visits == self._visits
        for user in np.flatnonzero(~(present & stayed)).tolist():
            clusters.leave(user)
        hands_over = bool(scenario.speed_mps) and frame % HANDOVER_FRAMES == 0
        for user in np.flatnonzero(present & (hands_over | (clusters.table[:, PILOT] < 0))).tolist():
            clusters.leave(user)
            clusters.join(user, margins[user], cells[user], _picker(before[user], stayed[user], luck[user]))
        self._visits = visits
        if not (self._tables and np.array_equal(self._tables[-1][1], clusters.table)):
            self._tables.append((frame, clusters.table.copy()))


def _picker(before: int, stayed: bool, luck: float) -> Callable[[Array], int]:
    """A new pilot makes the radios forget a user's subspace: one that stayed keeps its own, and a newcomer changes."""

    def pick(free: Array) -> int:
        preferred = free[(free == before) == stayed]
        choices = preferred if len(preferred) else free
        return int(choices[int(luck * len(choices))])

    return pick
