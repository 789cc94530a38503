"""Spatially correlated Rician fading at half-wavelength linear arrays."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array
from ..kernels.propagate import fade, upper_diagonals
from .draws import Draws, Purpose, gaussian, integers
from .geometry import Links
from .scenario import Scenario

_DIFFUSE = 1e-6  # uncorrelated share of the scattered power: it keeps covariances positive definite in complex64
_RAYS = 48
_PHASES = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)


@functools.lru_cache(maxsize=4)
def _harmonics(antennas: int, spread: float) -> tuple[Array, Array]:
    """Orders n and weights [n, lag] of the Fourier series, over the angle, of the correlation at each lag."""
    count = 4 * math.ceil(math.pi * antennas + 8)  # the weights die away beyond order π lag
    steering = np.exp(1j * np.pi * np.sin(2 * np.pi * np.arange(count) / count)[:, None] * np.arange(antennas))
    orders = np.fft.fftfreq(count, 1 / count)
    # Averaging over a Gaussian angle damps each harmonic.
    weights = np.fft.fft(steering, axis=0) / count * np.exp(-((orders * spread) ** 2) / 2)[:, None]
    felt = abs(weights).max(axis=1) > 1e-12
    return orders[felt], weights[felt]


def local_scattering(angle: Array, spread: float, antennas: int) -> Array:
    """Correlation [..., antenna, antenna] of rays whose angles are Gaussian around `angle`, in radians."""
    orders, weights = _harmonics(antennas, spread)
    return _toeplitz(np.exp(1j * angle[..., None] * orders) @ weights)


def sector_scattering(angle: Array, width: float, antennas: int, channel: str) -> Array:
    """The same for equal rays that fill a sector around `angle`. `channel` is as in the scenario."""
    if channel == "grid":
        beams = 2 * np.pi * np.arange(antennas) / antennas
        apart = abs((angle[..., None] - beams + np.pi) % (2 * np.pi) - np.pi)
        # A sector between two beams takes the nearer.
        inside = apart <= np.maximum(apart.min(axis=-1, keepdims=True), width / 2)
        return _toeplitz(np.fft.fft(inside) / inside.sum(axis=-1, keepdims=True))
    rays = angle[..., None] + width * ((np.arange(_RAYS) + 0.5) / _RAYS - 0.5)
    step = np.exp(-1j * (rays if channel == "off-grid" else np.pi * np.sin(rays)))
    turns = itertools.accumulate(itertools.repeat(step, antennas - 1), np.multiply, initial=np.ones_like(step))
    return _toeplitz(np.stack([turn.mean(axis=-1) for turn in turns], axis=-1))


def _toeplitz(by_lag: Array) -> Array:
    both_ways = np.concatenate([by_lag[..., :0:-1].conj(), by_lag], axis=-1)
    element = np.arange(by_lag.shape[-1])
    return both_ways[..., element[:, None] - element + len(element) - 1]


def correlation_at(scenario: Scenario, angle: Array, antennas: int) -> Array:
    """Correlation [..., antenna, antenna] of the scattering from a sender at `angle`."""
    if not scenario.antenna_correlation:
        return np.broadcast_to(np.eye(antennas, dtype=complex), (*angle.shape, antennas, antennas))
    if scenario.model == "umi":
        correlation = sector_scattering(angle, math.radians(scenario.sector_deg), antennas, scenario.channel)
    else:
        correlation = local_scattering(angle, math.radians(scenario.angular_spread_deg), antennas)
    return (1 - _DIFFUSE) * correlation + _DIFFUSE * np.eye(antennas)


def steering(angle: Array, antennas: int, phase: Array | float = 0.0) -> Array:
    """The response [..., antenna] to a ray from `angle`."""
    return np.exp(1j * (np.asarray(phase)[..., None] + np.pi * np.sin(angle)[..., None] * np.arange(antennas)))


class Shared(NamedTuple):
    """Scattering that several radios hear alike: each way carries an independent Gaussian value for each user."""

    deviation: Array  # [user, way]
    ways: Array  # [way, channel]


class Paths(NamedTuple):
    direct: Array  # [user, channel]: the line of sight
    scattered_power: Array  # [user, radio]: per antenna, and independent between radios
    correlation: Array  # [user, radio, antenna, antenna] of that scattering
    shared: Shared | None = None


def direct_paths(scenario: Scenario, antennas: int, links: Links, power: Array) -> Paths:
    """Straight from the users to the radios, for the received `power` [user, radio] per antenna."""
    rice = 0.0 if scenario.model == "umi" else 10 ** (scenario.rice_db / 10)
    scattered_power = power / (1 + rice)
    direct = np.sqrt(rice * scattered_power)[..., None] * steering(links.angle, antennas, links.phase)
    return Paths(direct.reshape(len(power), -1), scattered_power, correlation_at(scenario, links.angle, antennas))


class Fading:
    """The channels' statistics while users keep their places.

    h = direct e^(iφ) + scattering. Both are new in every draw, and a user's φ is the same at all radios.
    With `fixed_phase`, φ is 0.
    """

    def __init__(self, paths: Paths, fixed_phase: bool = False) -> None:
        self._fixed_phase = fixed_phase
        power, correlation = paths.scattered_power[..., None, None], paths.correlation
        upper_root = np.linalg.cholesky(correlation[..., ::-1, ::-1])[..., ::-1, ::-1]
        scattered = power * correlation
        self._shared = None
        if paths.shared is not None:
            deviation, ways = paths.shared
            by_radio = ways.reshape(len(ways), *correlation.shape[1:3])
            scattered += np.einsum("kw,wlm,wln->klmn", deviation**2, by_radio, by_radio.conj(), optimize=True)
            # Either factor alone may lie outside the range of float32.
            size = abs(ways).max(axis=1)
            self._shared = Shared((deviation * size).astype(np.float32), (ways / size[:, None]).astype(np.complex64))

        self.direct = paths.direct.astype(np.complex64)
        self.scattered = np.ascontiguousarray(scattered, np.complex64)
        self._diagonals = upper_diagonals(np.sqrt(power) * upper_root)

    def channels(self, draws: Draws, frames: Array, count: int, weights: tuple[Array, Array] | None = None) -> Array:
        """Complex64 [frame × count, user, channel]: `count` draws for each of the frames with these numbers.

        `weights` are amplitudes [count] of the line of sight and of the scattering.
        """
        users, channels = self.direct.shape
        phases = _PHASES[integers(draws.keys(Purpose.BLOCK_PHASE, frames), len(_PHASES), count, users)]
        if self._fixed_phase:
            phases[:] = 1
        if weights is not None:
            phases *= weights[0][:, None]

        def white(purpose: Purpose, size: int) -> Array:
            values = gaussian(draws.keys(purpose, frames), 1.0, count, users, size)
            if weights is not None:
                values *= weights[1][:, None, None]
            return values.reshape(-1, users, size)

        out = fade(self.direct, phases.reshape(-1, users), self._diagonals, white(Purpose.SCATTERING, channels))
        if self._shared is not None:
            deviation, ways = self._shared
            carried = white(Purpose.SHARED_SCATTERING, len(ways)) * deviation
            # A product for each frame, so that its rounding does not depend on the batch.
            out += (carried.reshape(len(frames), -1, len(ways)) @ ways).reshape(out.shape)
        return out
