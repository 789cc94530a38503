"""Where radios and users are, and what the way between them costs. Places are complex numbers, in metres."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from .draws import Draws, Purpose, gaussian, uniform
from .scenario import Scenario

_SHADOW_METRES = 50.0  # a user's shadowing is new after this much of its way
_TRIES = 16  # to find a place that is far enough from the radios


class Links(NamedTuple):
    """Each is [user, radio]."""

    gain: Array  # received over transmitted power, at one antenna
    angle: Array  # of the user, in radians from the array's broadside
    phase: Array  # of the line of sight, in radians


class Geometry:
    """Radios fill a square grid row by row. The area wraps around, so that nobody is at its edge."""

    def __init__(self, scenario: Scenario, air: Air, draws: Draws) -> None:
        self._scenario, self._draws = scenario, draws
        self._users = np.arange(air.users)
        columns = math.isqrt(air.radios - 1) + 1
        row, column = np.divmod(np.arange(air.radios), columns)
        self.radios = scenario.spacing_m * (column + 1j * row)
        self.size = scenario.spacing_m * complex(columns, row[-1] + 1)

    def places(self, visits: Array, seconds: float) -> Array:
        """Of the users. A user starts afresh on each of its visits."""
        scenario, radios = self._scenario, len(self.radios)
        values = uniform(self._draws.keys(Purpose.PLACE, self._users, visits), 2 + 2 * _TRIES)
        heading, choice = values[:, :2].T
        tries = values[:, 2::2] + 1j * values[:, 3::2]  # from the user's home radio, in spacings
        if scenario.layout == "squares":
            home = self._users % radios
        else:
            home, tries = (choice * radios).astype(int), tries - (0.5 + 0.5j)
        nearest = np.hypot(scenario.spacing_m * abs(tries - np.rint(tries)), scenario.height_m)
        first_allowed = (nearest >= scenario.min_distance_m).argmax(axis=1)
        start = self.radios[home] + scenario.spacing_m * tries[self._users, first_allowed]
        return start + scenario.speed_mps * seconds * np.exp(2j * np.pi * heading)

    def offsets(self, places: Array) -> Array:
        """The shortest way [user, radio] from each radio to each place."""
        way, size = places[:, None] - self.radios, self.size
        return way - size.real * np.rint(way.real / size.real) - 1j * size.imag * np.rint(way.imag / size.imag)

    def links(self, visits: Array, seconds: float) -> Links:
        scenario = self._scenario
        way = self.offsets(self.places(visits, seconds))
        distance = np.maximum(np.hypot(abs(way), scenario.height_m), scenario.min_distance_m)
        loss_db = scenario.loss_at_1m_db + 10 * scenario.loss_exponent * np.log10(distance)
        gain = 10 ** ((scenario.shadowing_db * self._shadowing(visits, seconds) - loss_db) / 10)
        if scenario.reach == "corners":
            gain[np.maximum(abs(way.real), abs(way.imag)) >= scenario.spacing_m] = 0
        turns = uniform(self._draws.keys(Purpose.RAY_PHASE, self._users, visits), len(self.radios))
        return Links(gain, np.angle(way), 2 * np.pi * turns)

    def _shadowing(self, visits: Array, seconds: float) -> Array:
        """Standard normal [user, radio], gliding from one independent draw to the next as the users move."""
        passed, share = divmod(self._scenario.speed_mps * seconds / _SHADOW_METRES, 1)
        keys = self._draws.keys(Purpose.SHADOWING, self._users, visits, np.array([[passed], [passed + 1]]))
        behind, ahead = (gaussian(row, math.sqrt(2), len(self.radios)).real.astype(np.float64) for row in keys)
        return math.cos(share * math.pi / 2) * behind + math.sin(share * math.pi / 2) * ahead
