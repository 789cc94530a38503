"""Follows each radio's carrier and timing, and what each user adds to them, from preamble to preamble.

Time is counted in the transmitters' samples from the start of the first preamble.
"""

import math

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array
from ...kernels.demodulate import Windows
from .links import Links, Measured

_MEMORY_SECONDS = 0.2  # oscillators wander by a few hertz in this time
_LEAST_FADING = 0.5  # from one preamble to the next, or a long period would leave no slope to see
_USUAL_DRIFT = 2e-5  # of a sample clock; a slope that the preambles leave in more doubt than this counts for little
_JUMP_SAMPLES, _JUMP_DEVIATIONS = 3.0, 6.0


class _Parts:
    """Splits a link's offset into its radio's and its user's, by least squares. The users' parts average to zero."""

    def __init__(self, users: int) -> None:
        self._normal, self._right = np.zeros((users, users)), np.zeros(users)
        self.users, self.user_variance = np.zeros(users), np.full(users, np.inf)

    def learn(self, links: Measured, fading: float) -> Measured:
        """Returns the radios' parts."""
        values, weights = links
        totals = weights.sum(axis=1)
        shares = weights / np.maximum(totals, np.finfo(float).tiny)[:, None]
        self._normal = fading * self._normal + np.diag(weights.sum(axis=0)) - weights.T @ shares
        self._right = fading * self._right + (weights * (values - np.vecdot(shares, values)[:, None])).sum(axis=0)
        inverse = np.linalg.pinv(self._normal, rtol=1e-10, hermitian=True)
        self.users = inverse @ self._right
        self.user_variance = np.where(inverse.diagonal() > 0, inverse.diagonal(), np.inf)
        return Measured(np.vecdot(shares, values - self.users), totals)

    def sure_of_users(self) -> Array:
        """The users' parts, shrunk to nothing where chance explains them."""
        squares = np.maximum(self.users**2, np.finfo(float).tiny)
        return np.asarray(self.users * (1 - np.minimum(4 * self.user_variance, squares) / squares))


class Clocks:
    """A radio's sample for the time t is `origin` + t + its delay, and the delay is a line over time."""

    def __init__(self, air: Air, origin: int = 0, time: int = 0) -> None:
        self._air, self.origin, self._time = air, origin, time  # the arrays below hold at `_time`
        self.carriers, self._phases, self.delays, self.drifts = np.zeros((4, air.radios))
        self.heard, self.known = np.zeros((2, air.radios), bool)  # at the last preamble, and at any
        self.user_carriers, self.user_delays = _Parts(air.users), _Parts(air.users)
        self._carrier_weights = np.zeros(air.radios)
        self._timing = np.zeros((air.radios, 2, 2))  # the inverse covariance of delay and drift

    def windows(self, times: Array, advance: int) -> Windows:
        """For the symbols that start at these times, prefix aside. Starts count from `origin`."""
        since = (times - self._time)[:, None]
        delays = self.delays + self.drifts * since
        whole = np.rint(delays).astype(np.int64) - advance
        phases = self._phases + self.carriers * (since + whole)
        return Windows(times[:, None] + whole, delays - whole, phases, self.carriers)

    def delay_range(self, time: int) -> tuple[int, int]:
        """Whole numbers around every radio's delay."""
        delays = (self.delays + self.drifts * (time - self._time)).tolist()
        return math.floor(min(delays)), math.ceil(max(delays))

    def user_turns(self) -> Array:
        """As `Slots` holds them."""
        slot, size = self._air.frame_length / self._air.block_slots, self._air.fft_size or 0
        return np.stack([self.user_carriers.sure_of_users() * slot, self.user_delays.sure_of_users() / -size], axis=1)

    @property
    def drift_known(self) -> Array:
        return np.asarray(self._timing[:, 1, 1] > 0)

    def retune(self, radio: int, carrier: float) -> None:
        self.carriers[radio], self._carrier_weights[radio] = carrier, 0

    def learn(self, time: int, links: Links) -> None:
        """From a preamble whose middle is at this time, as measured through `windows`."""
        elapsed, self._time = time - self._time, time
        fading = max(math.exp(-elapsed / self._air.stream_rate / _MEMORY_SECONDS), _LEAST_FADING)
        self._phases = (self._phases + self.carriers * elapsed) % 1
        self.delays = self.delays + self.drifts * elapsed
        self.heard, self.known = links.heard, self.known | links.heard

        errors, weights = self.user_carriers.learn(links.carriers, fading)
        self._carrier_weights = fading * self._carrier_weights + weights
        self.carriers = self.carriers + errors * weights / np.maximum(self._carrier_weights, np.finfo(float).tiny)
        self._learn_timing(self.user_delays.learn(links.delays, fading), elapsed, fading)

    def _learn_timing(self, measured: Measured, elapsed: int, fading: float) -> None:
        """Recursive least squares. A radio that has clearly slipped starts afresh, with the drift that it had."""
        errors, weights = measured
        back = np.array([[1.0, -elapsed], [0, 1]])
        self._timing = fading * back.T @ self._timing @ back
        self._timing[(abs(errors) > _JUMP_SAMPLES) & (errors**2 * weights > _JUMP_DEVIATIONS**2)] = 0
        self._timing[:, 0, 0] += weights
        (level, mixed), slope = self._timing[:, 0].T, self._timing[:, 1, 1] + _USUAL_DRIFT**-2
        pull = errors * weights / np.where(weights > 0, level * slope - mixed**2, 1)
        self.delays, self.drifts = self.delays + slope * pull, self.drifts - mixed * pull
