"""Reflecting surfaces: a link becomes h + Σ E diag(φ) t, with Rician hops t to a surface and E from it."""

import math

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array
from .channels import Paths, Shared, correlation_at, steering
from .draws import Draws, Purpose, uniform
from .geometry import Geometry
from .scenario import Scenario
from .surface_phases import reflected, weakest_phases, weighted_phases

_PAPER_LOSS_AT_1M_DB, _PAPER_LOSS_EXPONENT = 28.0, 3.67


class Surfaces:
    """Upright planar arrays at random places, as high as the radios. Their strength is set once, from the users'
    first places, transmit powers `sent` [user] and direct received powers `received` [user, radio]."""

    def __init__(
        self,
        scenario: Scenario,
        air: Air,
        geometry: Geometry,
        draws: Draws,
        places: Array,
        sent: Array,
        received: Array,
    ) -> None:
        self._scenario, self._geometry, self._draws = scenario, geometry, draws
        count, elements = scenario.surfaces, scenario.surface_elements
        self._scattered_share = 1 / (1 + 10 ** (scenario.rice_db / 10))
        self._ray_share = 10 ** (scenario.rice_db / 10) * self._scattered_share
        self._rows, self._columns = np.divmod(np.arange(elements), math.isqrt(elements - 1) + 1)
        x, y = uniform(draws.keys(Purpose.SURFACE_PLACE, np.arange(count)), 2).T
        self.places = geometry.size.real * x + 1j * geometry.size.imag * y
        self._random_phases = self._turns(Purpose.SURFACE_ELEMENTS, elements, np.arange(count))

        gain, beams = self._hops(geometry.radios, 0.0)
        gain *= 10 ** (scenario.surface_gain_db / 10) * self._strength(places, sent, received, gain)
        beams *= np.sqrt(self._ray_share * gain)[..., None]
        beams *= self._turns(Purpose.SURFACE_RADIO_PHASE, air.radios, np.arange(count))[..., None]
        angle = np.angle(geometry.offsets(self.places))
        arrival = steering(angle, air.antennas)
        # The line of sight of E [surface, element, channel], and the covariance [surface, radio, antenna, antenna]
        # of the rest of one element's column.
        self.outgoing = (beams.swapaxes(1, 2)[..., None] * arrival[:, None]).reshape(count, elements, -1)
        self.outgoing_scattered = (self._scattered_share * gain)[..., None, None] * correlation_at(
            scenario, angle, air.antennas
        )
        # The scattering in t reaches the radios along at most as many independent ways as there are radios.
        ways = np.linalg.qr(beams.swapaxes(1, 2)).R
        self._ways = (ways[..., None] * arrival[:, None]).reshape(count, -1, air.channels)

    def incoming(self, places: Array, visits: Array, sent: Array) -> tuple[Array, Array]:
        """Of t: the power [surface, user] at an element, and the line of sight [surface, user, element]."""
        gain, beams = self._hops(places, self._scenario.height_m)
        turns = self._turns(Purpose.SURFACE_USER_PHASE, len(self.places), np.arange(len(places)), visits).T
        return gain * sent, (np.sqrt(self._ray_share * gain * sent) * turns)[..., None] * beams

    def phases(self, direct: Array, incoming: Array) -> Array:
        """φ [surface, element], for the users that are there."""
        rule, there = self._scenario.surface_phases, incoming.any(axis=(0, 2))
        if rule == "random" or not there.any():
            return self._random_phases
        if rule == "paper":
            return weakest_phases(incoming[:, there], self.outgoing, self._random_phases)
        return weighted_phases(direct[there], incoming[:, there], self.outgoing, self._random_phases)

    def added_to(self, paths: Paths, places: Array, visits: Array, sent: Array) -> Paths:
        power, incoming = self.incoming(places, visits, sent)
        direct = paths.direct + reflected(incoming, self.phases(paths.direct, incoming), self.outgoing)
        local = paths.scattered_power[..., None, None] * paths.correlation
        local += self._scenario.surface_elements * np.tensordot(power, self.outgoing_scattered, (0, 0))
        local_power = local.diagonal(0, 2, 3).real.mean(axis=2)
        scale = local_power[..., None, None]
        correlation = np.divide(local, scale, out=paths.correlation.copy(), where=scale > 0)
        deviation = np.sqrt(self._scattered_share * power).T.repeat(self._ways.shape[1], axis=1)
        return Paths(direct, local_power, correlation, Shared(deviation, np.concatenate(self._ways)))

    def _strength(self, places: Array, sent: Array, received: Array, outgoing_gain: Array) -> float:
        """The factor on the reflections at a surface_gain_db of 0."""
        if self._scenario.surface_loss == "paper":
            return 1.0
        incoming_gain, _ = self._hops(places, self._scenario.height_m)
        # Random phases add the elements' powers.
        return received.sum() / (self._scenario.surface_elements * (incoming_gain @ sent) @ outgoing_gain.sum(axis=1))

    def _hops(self, places: Array, drop: float) -> tuple[Array, Array]:
        """Gains [surface, place] and steering vectors [surface, place, element] of places `drop` metres lower."""
        scenario, way = self._scenario, self._geometry.way(self.places, places).T
        distance = np.hypot(abs(way), drop)
        counted = np.maximum(distance, scenario.min_distance_m)
        if scenario.surface_loss == "paper":
            gain = 10 ** (-_PAPER_LOSS_AT_1M_DB / 10) * counted**-_PAPER_LOSS_EXPONENT
        else:
            gain = counted**-scenario.loss_exponent
        lead = (way.imag[..., None] * self._columns - drop * self._rows) / distance[..., None]
        return gain, np.exp(1j * np.pi * lead)

    def _turns(self, purpose: Purpose, count: int, *counters: Array) -> Array:
        return np.exp(2j * np.pi * uniform(self._draws.keys(purpose, *counters), count))
