"""The network of Götsch et al.: a torus with the urban micro-cell street canyon of 3GPP TR 38.901."""

import math

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from .draws import Draws, Purpose, uniform
from .geometry import Geometry, Links
from .scenario import Scenario

SIDE_M = 2000.0
NOISE_DBM = -104.0  # in 10 MHz, with no noise figure

_RADIO_M, _USER_M, _NEAREST_M = 10.0, 1.5, 10.0
_SHADOWING_DB = 4.0, 7.82  # with and without a line of sight


def path_loss_db(ground_m: Array, carrier_ghz: float) -> tuple[Array, Array]:
    """With and without a line of sight, by the standard's table 7.4.1-1."""
    rise, carrier = _RADIO_M - _USER_M, math.log10(carrier_ghz)
    slant, break_m = np.log10(np.hypot(ground_m, rise)), 4 * (_RADIO_M - 1) * (_USER_M - 1) * carrier_ghz / 0.3
    beyond = 40 * slant - 9.5 * math.log10(break_m**2 + rise**2)
    seen = 32.4 + 20 * carrier + np.where(ground_m <= break_m, 21 * slant, beyond)
    return seen, np.maximum(seen, 22.4 + 35.3 * slant + 21.3 * carrier - 0.3 * (_USER_M - 1.5))


def sight_probability(ground_m: Array) -> Array:
    """By the standard's table 7.4.2-1."""
    near = np.minimum(18 / ground_m, 1)
    return np.asarray(near + np.exp(-ground_m / 36) * (1 - near))


def calibration(side_m: float, radios: int, antennas: int, carrier_ghz: float) -> tuple[float, float, float]:
    """The radius of a radio's share of the area, the mean loss in dB at three radii, and the users' power in dBm.

    That power gives an SNR of 0 dB there, after the array's gain.
    """
    radius = side_m / math.sqrt(math.pi * radios)
    ground = np.array(max(3 * radius, _NEAREST_M))
    (seen, hidden), chance = path_loss_db(ground, carrier_ghz), sight_probability(ground)
    loss = float(chance * seen + (1 - chance) * hidden)
    return radius, loss, power_for(loss, antennas)


def power_for(loss_db: float, antennas: int) -> float:
    return loss_db - 10 * math.log10(antennas) + NOISE_DBM


class Torus(Geometry):
    """Radios and users lie anywhere in a square that wraps around. All users send with the calibrated power."""

    def __init__(self, scenario: Scenario, air: Air, draws: Draws) -> None:
        super().__init__(scenario, air, draws)
        side = scenario.area_m or SIDE_M
        self.size = complex(side, side)
        self.radios = side * uniform(draws.keys(Purpose.RADIO_PLACE), 2 * air.radios)[0].view(complex)
        self.budget_db = calibration(side, air.radios, air.antennas, scenario.carrier_ghz)[2] - NOISE_DBM
        self.power_control = 0.0

    def places(self, visits: Array, seconds: float) -> Array:
        east, north, heading = uniform(self._draws.keys(Purpose.PLACE, self._users, visits), 3).T
        return np.asarray(
            self.size.real * (east + 1j * north) + self._scenario.speed_mps * seconds * np.exp(2j * np.pi * heading)
        )

    def links(self, visits: Array, seconds: float) -> Links:
        way = self.offsets(self.places(visits, seconds))
        ground = np.maximum(abs(way), _NEAREST_M)
        luck = uniform(self._draws.keys(Purpose.SIGHT, self._users, visits), len(self.radios))
        sees = luck < sight_probability(ground)
        shadowing = np.where(sees, *_SHADOWING_DB) * self._shadowing(visits, seconds)
        gain = 10 ** ((shadowing - np.where(sees, *path_loss_db(ground, self._scenario.carrier_ghz))) / 10)
        return Links(gain, np.angle(way), np.zeros_like(gain))
