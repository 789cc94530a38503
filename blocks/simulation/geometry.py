"""Where radios and users are, and what the way between them costs. Places are complex numbers, in metres."""

import abc
import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air, UsageError

from ..kernels.arrays import Array
from .draws import Draws, Purpose, gaussian, uniform
from .scenario import Scenario

_SHADOW_METRES = 50.0  # a user's shadowing is new after this much of its way
_TRIES = 16  # to find a place that is far enough from the radios
_RADIO_ATTEMPTS = 256  # of that many tries each


class Links(NamedTuple):
    """Each is [user, radio]."""

    gain: Array  # received over transmitted power, at one antenna
    angle: Array  # of the user, in radians from the array's broadside
    phase: Array  # of the line of sight, in radians


class Geometry(abc.ABC):
    radios: Array
    size: complex

    def __init__(self, scenario: Scenario, air: Air, draws: Draws) -> None:
        self._scenario, self._draws = scenario, draws
        self._users = np.arange(air.users)
        self.budget_db = scenario.power_dbm - scenario.noise_dbm  # a user's full power over the noise
        self.power_control = scenario.power_control

    @abc.abstractmethod
    def places(self, visits: Array, seconds: float) -> Array:
        """Of the users. A user starts afresh on each of its visits."""

    def way(self, start: Array, end: Array) -> Array:
        """The shortest way [end, start] from each start to each end, in an area that wraps around."""
        way, size = end[:, None] - start, self.size
        return way - size.real * np.rint(way.real / size.real) - 1j * size.imag * np.rint(way.imag / size.imag)

    def offsets(self, places: Array) -> Array:
        """The shortest way [user, radio] from each radio to each place."""
        return self.way(self.radios, places)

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


class Grid(Geometry):
    """Radios fill a square grid row by row. The area wraps around, so that nobody is at its edge."""

    def __init__(self, scenario: Scenario, air: Air, draws: Draws) -> None:
        super().__init__(scenario, air, draws)
        columns = math.isqrt(air.radios - 1) + 1
        row, column = np.divmod(np.arange(air.radios), columns)
        self.radios = scenario.spacing_m * (column + 1j * row)
        self.size = scenario.spacing_m * complex(columns, row[-1] + 1)

    def places(self, visits: Array, seconds: float) -> Array:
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


class Square(Geometry):
    """Radios and users lie anywhere in a square. Users that reach its edge bounce back."""

    def __init__(self, scenario: Scenario, air: Air, draws: Draws, side: float) -> None:
        super().__init__(scenario, air, draws)
        self._side, self.size = side, complex(side, side)
        self.radios = np.empty(0, complex)
        for _ in range(air.radios):
            if (place := self._free_place()) is None:
                roomy = math.ceil(scenario.spacing_m * math.sqrt(2 * air.radios))
                raise UsageError(
                    f"Only {len(self.radios)} of {air.radios} radios fit at random places in traffic.area_m ({side:g}) "
                    f"while traffic.spacing_m ({scenario.spacing_m:g}) apart. Lower traffic.spacing_m, or raise "
                    f"traffic.area_m to {roomy}."
                )
            self.radios = np.append(self.radios, place)

    def places(self, visits: Array, seconds: float) -> Array:
        scenario, side = self._scenario, self._side
        values = uniform(self._draws.keys(Purpose.PLACE, self._users, visits), 1 + 2 * _TRIES)
        tries = side * (values[:, 1::2] + 1j * values[:, 2::2])
        nearest = np.column_stack([abs(self.offsets(each)).min(axis=1) for each in tries.T])
        first_allowed = (np.hypot(nearest, scenario.height_m) >= scenario.min_distance_m).argmax(axis=1)
        straight = tries[self._users, first_allowed] + scenario.speed_mps * seconds * np.exp(2j * np.pi * values[:, 0])
        return (side - abs(straight.view(float) % (2 * side) - side)).view(complex)

    def way(self, start: Array, end: Array) -> Array:
        return end[:, None] - start

    def _free_place(self) -> complex | None:
        for attempt in range(_RADIO_ATTEMPTS):
            keys = self._draws.keys(Purpose.RADIO_PLACE, len(self.radios), attempt)
            tries = self._side * uniform(keys, 2 * _TRIES)[0].view(complex)
            free = tries[(abs(self.offsets(tries)) >= self._scenario.spacing_m).all(axis=1)]
            if len(free):
                return complex(free[0])
        return None


def geometry_of(scenario: Scenario, air: Air, draws: Draws) -> Geometry:
    return Grid(scenario, air, draws) if scenario.area_m is None else Square(scenario, air, draws, scenario.area_m)
