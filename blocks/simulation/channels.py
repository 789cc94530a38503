"""Spatially correlated Rician block fading at half-wavelength linear arrays."""

import functools
import math

import numpy as np

from ..kernels.arrays import Array
from ..kernels.propagate import fade, upper_diagonals
from .draws import Draws, Purpose, gaussian, integers
from .geometry import Links
from .scenario import Scenario

_DIFFUSE = 1e-6  # uncorrelated share of the scattered power: it keeps covariances positive definite in complex64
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
    by_lag = np.exp(1j * angle[..., None] * orders) @ weights
    both_ways = np.concatenate([by_lag[..., :0:-1].conj(), by_lag], axis=-1)
    element = np.arange(antennas)
    return both_ways[..., element[:, None] - element + antennas - 1]


def correlation_at(scenario: Scenario, angle: Array, antennas: int) -> Array:
    """Correlation [..., antenna, antenna] of the scattering from a sender at `angle`."""
    if not scenario.antenna_correlation:
        return np.broadcast_to(np.eye(antennas, dtype=complex), (*angle.shape, antennas, antennas))
    correlation = local_scattering(angle, math.radians(scenario.angular_spread_deg), antennas)
    return (1 - _DIFFUSE) * correlation + _DIFFUSE * np.eye(antennas)


class Fading:
    """The channels' statistics while users keep their places, for the received `power` [user, radio] per antenna.

    h = direct e^(iφ) + scattering. Both are new in every block, and a user's φ is the same at all radios.
    """

    def __init__(self, scenario: Scenario, antennas: int, links: Links, power: Array) -> None:
        rice = 10 ** (scenario.rice_db / 10)
        scattered_power = power / (1 + rice)
        phase = links.phase[..., None] + np.pi * np.sin(links.angle)[..., None] * np.arange(antennas)
        direct = np.sqrt(rice * scattered_power)[..., None] * np.exp(1j * phase)
        correlation = correlation_at(scenario, links.angle, antennas)
        upper_root = np.linalg.cholesky(correlation[..., ::-1, ::-1])[..., ::-1, ::-1]

        self.direct = direct.reshape(len(power), -1).astype(np.complex64)
        self.scattered = np.ascontiguousarray(scattered_power[..., None, None] * correlation, np.complex64)
        self._diagonals = upper_diagonals(np.sqrt(scattered_power)[..., None, None] * upper_root)

    def channels(self, draws: Draws, frames: Array, frame_blocks: int) -> Array:
        """Complex64 [block, user, channel] for the frames with these numbers."""
        users, channels = self.direct.shape
        phases = _PHASES[integers(draws.keys(Purpose.BLOCK_PHASE, frames), len(_PHASES), frame_blocks, users)]
        white = gaussian(draws.keys(Purpose.SCATTERING, frames), 1.0, frame_blocks, users, channels)
        return fade(self.direct, phases.reshape(-1, users), self._diagonals, white.reshape(-1, users, channels))
