"""Iterative detection: each block goes through all its passes while it is in the cache."""

import math
from typing import NamedTuple

import numba
import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned, require_range, require_shape, round_up
from .compiler import INTEGER, REAL, inline, kernel, reads, writes
from .grid import Grid
from .passes import ROUNDING, Sizes, Work, detect, find_silent, fit_channels, remove_slopes, soften, turn
from .rows import both_parts
from .tiles import TILE
from .vector import broadcast, fma, if_greater, load, prefetch, store

OVERSHOOT = 0.5  # fits creep towards the truth, so later passes go this much further along each step

_SIZES = (numba.types.NamedUniTuple(numba.int64, len(Sizes._fields), Sizes),)


@inline
def _views(s: Array) -> Work:
    return Work(
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13], s[14], s[15], s[16],
        s[17], s[18], s[19], s[20], s[21], s[22],
    )  # fmt: skip


@inline
def _stage(n: Sizes, w: Work, iq: Array, start: int, ahead: int, samples: Array, power: Array) -> None:
    channels = n.radios * n.antennas
    for m in range(0, channels, 8):
        store(w.spare, m, broadcast(w.spare, 0))
    for t in range(n.samples):
        for m in range(0, channels, 8):
            prefetch(iq, ahead + samples[t] + m)
            y = load(iq, start + samples[t] + m, channels - m)
            store(w.staged, t * n.row + m, y)
            store(w.spare, m, fma(y, y, load(w.spare, m)))
    for radio in range(n.radios):
        power[radio] = 0
        for m in range(radio * n.antennas, (radio + 1) * n.antennas):
            power[radio] += w.spare[m].real + w.spare[m].imag


@inline
def _copy(source: Array, target: Array, count: int) -> None:
    for at in range(0, count, 8):
        store(target, at, load(source, at))


@inline
def _deliver(n: Sizes, w: Work, symbols: Array, variance: Array, pilot_error: Array) -> None:
    for k in range(0, n.pitch, 8):
        active, error = load(w.active, k), broadcast(w.spare, 0)
        for t in range(n.pilots):
            miss = load(w.estimates, t * n.pitch + k) - load(w.known, t * n.pitch + k)
            error = fma(miss, miss, error)
        store(w.spare, k, both_parts(error) * (1 / n.pilots))
        for t in range(n.pilots, n.samples):
            x = if_greater(active, 0, load(w.estimates, t * n.pitch + k), 0)
            store(symbols, (t - n.pilots) * n.users + k, x, n.users - k)
        for at in range(k, n.channels * n.pitch, n.pitch):
            store(w.channels, at, if_greater(active, 0, load(w.channels, at), 0))
    for k in range(n.users):
        heard = w.active[k].real > 0
        variance[k], pilot_error[k] = w.variance[k].real if heard else np.inf, w.spare[k].real if heard else np.inf


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), _SIZES, reads(np.int64, 2), reads(np.float32, 2),
    reads(np.complex64, 2), REAL, REAL, writes(np.complex64, 2), writes(np.float64, 1),
    reads(np.complex64, 2), reads(np.float32, 1), reads(np.int64, 2), reads(np.float32, 2), reads(np.complex64, 3),
    INTEGER, REAL, reads(np.bool_, 1), INTEGER,
    writes(np.complex64, 3), writes(np.complex64, 3), writes(np.float32, 2), writes(np.float32, 2),
    writes(np.float32, 2), writes(np.int64, 1), writes(np.float32, 1),
)  # fmt: skip
def _iterate(
    iq: Array, blocks: Array, samples: Array, n: Sizes, counting: Array, offsets: Array,
    sequences: Array, step: float, top: float, scratch: Array, power: Array,
    gains: Array, usual_noise: Array, index: Array, sign: Array, filtered: Array,
    most_passes: int, least_progress: float, sloped_blocks: Array, turning: int,
    channels: Array, symbols: Array, variance: Array, pilot_error: Array,
    noise: Array, passes: Array, slopes: Array,
) -> None:  # fmt: skip
    w, size, floor = _views(scratch), n.radios * n.antennas * n.pitch, power[n.radios :]
    for block in range(len(blocks)):
        _stage(n, w, iq, blocks[block], blocks[min(block + 1, len(blocks) - 1)], samples, power)
        _copy(channels[block], w.channels, size)
        _copy(filtered[block], w.filtered, size)
        for radio in range(n.radios):
            noise[block, radio], floor[radio] = usual_noise[radio], ROUNDING * usual_noise[radio]
        for k in range(n.pitch):
            w.uncertainty[k], w.active[k] = w.full_uncertainty[k], (1 + 1j) * (k < n.users)
        for k in range(n.users):
            for t in range(n.pilots):
                w.known[t * n.pitch + k] = sign[block, k] * sequences[index[block, k], t]
        done, sloped = 0, sloped_blocks[block]
        while True:
            detect(n, w, counting, done > 0)
            if turning:
                turn(n, w, w.estimates, n.pitch, -1)
            if done > 0:
                find_silent(n, w)
            if done == most_passes and not sloped:
                break
            progress = soften(n, w, step, top)
            if done == most_passes or (done > 0 and not progress > least_progress):
                break
            if turning:
                turn(n, w, w.staged[n.channels :], n.row, 1)
            fit_channels(n, w, counting, gains, power, floor, noise[block], OVERSHOOT if done else 0.0)
            done += 1
        passes[block], slopes[block] = done, remove_slopes(n, w, counting, offsets) if sloped else 0.0
        _deliver(n, w, symbols[block], variance[block], pilot_error[block])
        _copy(w.channels, channels[block], size)


KERNELS = (_iterate,)


class Blocks(NamedTuple):
    """What is to be detected."""

    frames: Array
    grid: Grid
    picks: Array  # [block, user], the pilot
    sign: Array
    sloped: Array  # [block], whether to fit slopes


class Detection(NamedTuple):
    """A silent user, or one in a block that is not finite, has zero symbols and infinite errors."""

    symbols: Array  # [block, data sample, user]
    variance: Array  # [block, user], as the model predicts it
    pilot_error: Array  # [block, user], the mean squared error of the estimates of its pilots
    noise: Array  # [block, radio], per antenna
    passes: Array  # [block]
    slopes: Array  # [block], what slopes explain over what chance would; 0 where they were not fitted


class IterativeKernel:
    """Holds the tables and the scratch space for one shape of block. `points` is a square constellation.

    `sequences` [pilot, sample] start a block. `sending` [sample, user] tells where users have symbols after that;
    by default, everywhere.
    """

    def __init__(
        self, slots: int, subcarriers: int, sequences: Array, radios: int, antennas: int, users: int, points: Array,
        sending: Array | None = None,
    ) -> None:  # fmt: skip
        pilots = len(sequences)
        require_shape("sequences", sequences, pilots, pilots)
        samples, channels, pitch = slots * subcarriers, round_up(radios * antennas, 8), round_up(users, 8)
        if not max(users, pilots) < samples:
            raise ValueError(f"a block of {samples} samples is too short for {users} users and {pilots} pilots")
        row = (channels + pitch) | 8  # an odd number of cache lines
        self._sizes = Sizes(samples, pilots, radios, antennas, users, channels, pitch, row)
        longest = max(samples, channels + pitch, 2 * pitch)
        counting = np.outer([1, pitch, row, 2 * pitch], np.arange(longest))
        offsets = np.stack(np.divmod(np.arange(samples), subcarriers)[::-1])
        offsets = (offsets - offsets.mean(axis=1, keepdims=True)).astype(np.float32)
        top = math.isqrt(len(points)) - 1
        length = max((samples + TILE) * max(row, 2 * pitch), (longest + TILE) * pitch) | 8
        scratch = aligned((len(Work._fields), length), np.complex64)
        scratch[:] = 0
        work, everywhere = Work(*scratch), np.ones((samples, pitch))
        everywhere[:, :users] = 1 if sending is None else sending
        work.identity[: users * pitch] = np.eye(users, pitch).ravel()
        work.sending[: samples * pitch] = (1 + 1j) * everywhere.ravel()
        work.full_uncertainty[:pitch] = (1 + 1j) * everywhere[pilots:].mean(axis=0)
        self._work, self._turning = work, False
        sequences = sequences.astype(np.complex64)
        step = 2 * float(points.real.max()) / top
        self._fixed = (self._sizes, counting, offsets, sequences, step, float(top), scratch, np.empty(2 * radios))

    def expect(self, gains: Array, noise: Array) -> None:
        """The usual power per antenna of each user [user, radio], and of the noise [radio]. All are positive."""
        n = self._sizes
        require_shape("gains", gains, n.users, n.radios)
        require_shape("noise", noise, n.radios)
        padded = np.tile(noise[:, None], n.pitch)
        padded[:, : n.users] = gains.T
        self._expected = ((padded * (1 + 1j)).astype(np.complex64), noise.astype(np.float32))

    def expect_turns(self, factors: Array | None) -> None:
        """The unit factors [sample, user] that the users' offsets put on what they send, if there are any."""
        n, self._turning = self._sizes, factors is not None
        if factors is not None:
            require_shape("factors", factors, n.samples, n.users)
            for table, values in (self._work.cosines, factors.real), (self._work.sines, factors.imag):
                table[: n.samples * n.pitch].reshape(n.samples, -1)[:, : n.users] = (1 + 1j) * values

    def __call__(
        self, given: Blocks, channels: Array, filtered: Array, most_passes: int, least_progress: float
    ) -> Detection:
        """Starts from `channels` and `filtered` as `estimate_channels` gives them, and updates `channels`.

        A block's passes end when no user's uncertainty falls by `least_progress`.
        """
        frames, grid, index, sign, sloped_blocks = given
        n, blocks = self._sizes, len(grid.blocks)
        require_shape("sloped", sloped_blocks, blocks)
        if (len(grid.samples), grid.channels) != (n.samples, n.radios * n.antennas):
            raise ValueError("the frames do not have the shape that the kernel was made for")
        for name, array in ("channels", channels), ("filtered", filtered):
            require_shape(name, array, blocks, grid.channels, n.pitch)
        require_shape("index", index, blocks, n.users)
        require_shape("sign", sign, blocks, n.users)
        require_range("index", index, 0, n.pilots)
        out = Detection(
            np.empty((blocks, n.samples - n.pilots, n.users), np.complex64),
            np.empty((blocks, n.users), np.float32),
            np.empty((blocks, n.users), np.float32),
            np.empty((blocks, n.radios), np.float32),
            np.empty(blocks, np.int64),
            np.empty(blocks, np.float32),
        )
        _iterate(
            grid.flatten(frames), grid.blocks, grid.samples, *self._fixed, *self._expected, index, sign, filtered,
            max(most_passes, 0), least_progress, sloped_blocks, self._turning, channels, *out,
        )  # fmt: skip
        return out
