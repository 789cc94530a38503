"""The soft iterative receiver for blocks of bins, B = H C + noise, where C holds pilots and symbols.

Each block has a lane to itself and a fixed number of passes, so it never depends on its neighbours. The work is in
double precision, as links differ by 60 dB and more.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from .arrays import Array, require_range, require_shape
from .bin_channels import fit_channels, measure_noise
from .bin_symbols import Seats, detect_symbols, forget_symbols, seats_of
from .bin_work import Sizes, Work, sizes_of, work_for
from .compiler import INTEGER, REAL, inline, kernel, reads, writes
from .matrices import LANES

_LEAST_SNR = 1e-30  # stands for a gain of zero


class Evidence(NamedTuple):
    """Float64. Summed over blocks, power / trust estimates the gains, and residual / freedom the noise."""

    power: Array  # [block, user, radio], of the estimated channel, per antenna
    trust: Array  # [block, user, radio], the share of the gain that the estimate explains
    residual: Array  # [block, radio]
    freedom: Array  # [block, radio]


class Reception(NamedTuple):
    """A block that is all zero or not finite has infinite variances, and zeros for all else."""

    symbols: Array  # complex64 [block, symbol, user], unbiased
    variance: Array  # float32 [block, user], the mean over its symbols
    channels: Array  # complex64 [block, user, channel]
    evidence: Evidence


@inline
def _stage(
    source: Array, block: int, scales: Array, lanes: Array, lane: int, steps: tuple[int, int], sign: int
) -> float:
    """Puts a block's [row, channel] in a lane, with `steps` entries between rows and channels. Returns its energy."""
    energy = 0.0
    for row in range(source.shape[1]):
        part = 0.0
        for channel in range(source.shape[2]):
            value, at = source[block, row, channel], 2 * LANES * (row * steps[0] + channel * steps[1]) + lane
            re, im = value.real * scales[channel], value.imag * scales[channel]
            lanes[at], lanes[at + LANES] = re, im * sign
            part += re * re + im * im
        energy += part
    return energy


@inline
def _entry(lanes: Array, entry: int, lane: int) -> complex:
    return complex(lanes[2 * LANES * entry + lane], lanes[2 * LANES * entry + LANES + lane])


@inline
def _deliver_symbols(n: Sizes, w: Work, lane: int, sound: bool, symbols: Array, variance: Array) -> None:
    for i in range(n.symbols):
        for k in range(n.users):
            symbols[i, k] = _entry(w.estimates, i * n.users + k, lane) if sound else 0j
    for k in range(n.users):
        variance[k] = w.variance[k * LANES + lane] / n.symbols if sound else np.inf


@inline
def _deliver_channels(n: Sizes, w: Work, lane: int, sound: bool, scales: Array, channels: Array) -> None:
    for channel in range(len(scales)):
        amplitude = 1 / scales[channel]
        for k in range(n.users):
            adjoint = _entry(w.adjoints, channel * n.pitch + k, lane)
            channels[k, channel] = complex(adjoint.real * amplitude, -adjoint.imag * amplitude) if sound else 0j


@inline
def _deliver_evidence(
    n: Sizes, w: Work, lane: int, scales: Array, gains: Array, power: Array, trust: Array, residual: Array,
    freedom: Array,
) -> None:  # fmt: skip
    for radio in range(n.radios):
        noise, at = 1 / scales[radio * n.antennas] ** 2, radio * LANES + lane
        residual[radio], freedom[radio] = w.residual[at] * noise, w.freedom[at]
        for k in range(n.users):
            energy = 0.0
            for channel in range(radio * n.antennas, (radio + 1) * n.antennas):
                adjoint = _entry(w.adjoints, channel * n.pitch + k, lane)
                energy += adjoint.real**2 + adjoint.imag**2
            power[k, radio] = energy * noise / n.antennas
            trust[k, radio] = max(1 - w.errors[(radio * n.users + k) * LANES + lane] / gains[radio, k], 0.0)


def _tuple_of(element: tuple[object, ...], kind: type[Sizes | Work | Seats]) -> tuple[object, ...]:
    return (numba.types.NamedUniTuple(element[0], len(kind._fields), kind),)


_SHARED = (
    _tuple_of(INTEGER, Sizes), _tuple_of(writes(np.float64, 1), Work), _tuple_of(writes(np.int64, 2), Seats),
    reads(np.int64, 1), REAL, INTEGER, reads(np.complex64, 3), reads(np.float64, 1), INTEGER,
    writes(np.complex64, 3), writes(np.float32, 2),
)  # fmt: skip


@kernel(
    *_SHARED, REAL, REAL, reads(np.float64, 2), INTEGER, writes(np.complex64, 3),
    writes(np.float64, 3), writes(np.float64, 3), writes(np.float64, 2), writes(np.float64, 2),
)  # fmt: skip
def _receive(
    n: Sizes, w: Work, seats: Seats, pilot_bins: Array, step: float, side: int, values: Array, scales: Array,
    passes: int, symbols: Array, variance: Array,
    pilot_amplitude: float, data_amplitude: float, gains: Array, leave_out: int, channels: Array,
    power: Array, trust: Array, residual: Array, freedom: Array,
) -> None:  # fmt: skip
    for first in range(0, len(values), LANES):
        lanes, sound_lanes = min(LANES, len(values) - first), 0
        for lane in range(LANES):
            energy = _stage(values, first + min(lane, lanes - 1), scales, w.samples, lane, (len(scales), 1), 1)
            sound_lanes |= int(0 < energy < np.inf) << lane
            w.amplitudes[lane], w.amplitudes[LANES + lane] = pilot_amplitude, data_amplitude
        forget_symbols(n, w, seats, pilot_bins)
        for done in range(passes + 1):
            fit_channels(n, w, gains)
            detect_symbols(n, w, seats, step, side, leave_out != 0, done == passes)
        if len(power):
            measure_noise(n, w)
        for lane in range(lanes):
            block, sound = first + lane, sound_lanes >> lane & 1 == 1
            _deliver_symbols(n, w, lane, sound, symbols[block], variance[block])
            _deliver_channels(n, w, lane, sound, scales, channels[block])
            if sound and len(power):
                _deliver_evidence(
                    n, w, lane, scales, gains, power[block], trust[block], residual[block], freedom[block]
                )


@kernel(*_SHARED, reads(np.float32, 1), reads(np.float32, 1), reads(np.complex64, 3))
def _detect(
    n: Sizes, w: Work, seats: Seats, pilot_bins: Array, step: float, side: int, values: Array, scales: Array,
    passes: int, symbols: Array, variance: Array, pilot_amplitudes: Array, data_amplitudes: Array, channels: Array,
) -> None:  # fmt: skip
    for at in range(n.users * LANES):
        w.errors[at] = 0
    for first in range(0, len(values), LANES):
        lanes, sound_lanes = min(LANES, len(values) - first), 0
        for lane in range(LANES):
            block = first + min(lane, lanes - 1)
            energy = _stage(values, block, scales, w.samples, lane, (len(scales), 1), 1)
            gain = _stage(channels, block, scales, w.adjoints, lane, (1, n.pitch), -1)
            sound_lanes |= int(energy > 0 and energy + gain < np.inf) << lane
            w.amplitudes[lane], w.amplitudes[LANES + lane] = pilot_amplitudes[block], data_amplitudes[block]
        forget_symbols(n, w, seats, pilot_bins)
        for done in range(passes + 1):
            detect_symbols(n, w, seats, step, side, False, done == passes)
        for lane in range(lanes):
            _deliver_symbols(n, w, lane, sound_lanes >> lane & 1 == 1, symbols[first + lane], variance[first + lane])


RECEIVE_KERNELS, DETECT_KERNELS = (_receive,), (_detect,)
KERNELS = RECEIVE_KERNELS + DETECT_KERNELS


class BinKernel:
    """Holds the tables and the scratch space for one allocation. `points` is a square constellation.

    `pilot_bins` is [user] and `data_bins` is [user, symbol]. Blocks are complex64 [block, bin, channel], and `passes`
    counts those after the first.
    """

    def __init__(
        self, bins: int, pilot_bins: Array, data_bins: Array, radios: int, antennas: int, points: Array
    ) -> None:
        users, symbols = data_bins.shape
        require_shape("pilot_bins", pilot_bins, users)
        require_range("pilot_bins", pilot_bins, 0, bins)
        require_range("data_bins", data_bins, 0, bins)
        self._sizes = sizes_of(bins, symbols, radios, antennas, users)
        # With the channels given and the noise whitened, all antennas are alike, as if on one radio.
        self._pooled = sizes_of(bins, symbols, 1, radios * antennas, users)
        side = math.isqrt(len(points))
        step = 2 * float(points.real.max()) / (side - 1)
        seats = seats_of(bins, pilot_bins, data_bins)
        self._fixed = (work_for(self._sizes), seats, pilot_bins.astype(np.int64), step, side)

    def receive(
        self, values: Array, pilot_amplitude: float, data_amplitude: float, gains: Array, noise: Array, passes: int,
        leave_out: bool, with_evidence: bool = True,
    ) -> Reception:  # fmt: skip
        """Estimates channels and symbols in turn. `gains` [user, radio] and `noise` [radio] are powers per antenna.

        With `leave_out`, each bin is detected with the channels that the other bins show. Without `with_evidence`,
        the evidence has no blocks, which saves about half a pass.
        """
        n, blocks = self._sizes, len(values)
        scales, (symbols, variance) = self._scales(noise), self._outputs(values)
        require_shape("gains", gains, n.users, n.radios)
        if not (np.isfinite(gains).all() and gains.min() >= 0 and data_amplitude > 0):
            raise ValueError("gains must be finite and not negative, and the data amplitude positive")
        snr = np.ascontiguousarray(np.maximum(gains.astype(np.float64) / noise, _LEAST_SNR).T)
        channels, told = np.empty((blocks, n.users, len(scales)), np.complex64), blocks * with_evidence
        evidence = Evidence(*np.zeros((2, told, n.users, n.radios)), *np.zeros((2, told, n.radios)))
        _receive(
            n, *self._fixed, np.ascontiguousarray(values), scales, max(passes, 0), symbols, variance,
            float(pilot_amplitude), float(data_amplitude), snr, int(leave_out), channels, *evidence,
        )  # fmt: skip
        return Reception(symbols, variance, channels, evidence)

    def detect(
        self, values: Array, pilot_amplitudes: Array, data_amplitudes: Array, channels: Array, disturbance: Array,
        passes: int,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Symbols and variances as in `Reception`, for given channels [block, user, channel].

        The amplitudes are float32 [block], and `disturbance` [radio] is a power per antenna. A user whose channel is
        zero has zero symbols and an infinite variance.
        """
        scales, (symbols, variance) = self._scales(disturbance), self._outputs(values)
        require_shape("pilot_amplitudes", pilot_amplitudes, len(values))
        require_shape("data_amplitudes", data_amplitudes, len(values))
        require_shape("channels", channels, len(values), self._sizes.users, len(scales))
        if not (data_amplitudes > 0).all():
            raise ValueError("the data amplitudes must be positive")
        _detect(
            self._pooled, *self._fixed, np.ascontiguousarray(values), scales, max(passes, 0), symbols, variance,
            *map(np.ascontiguousarray, (pilot_amplitudes, data_amplitudes, channels)),
        )  # fmt: skip
        return symbols, variance

    def _scales(self, noise: Array) -> Array:
        require_shape("noise", noise, self._sizes.radios)
        if not (np.isfinite(noise).all() and noise.min() > 0):
            raise ValueError("the noise must be finite and positive")
        return (noise.astype(np.float64) ** -0.5).repeat(self._sizes.antennas)

    def _outputs(self, values: Array) -> tuple[Array, Array]:
        n, blocks = self._sizes, len(values)
        require_shape("values", values, blocks, n.bins, n.radios * n.antennas)
        return np.empty((blocks, n.symbols, n.users), np.complex64), np.empty((blocks, n.users), np.float32)
