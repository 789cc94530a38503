"""Combining at one radio, and summing over radios. Samples run across the vector, since a radio has few users."""

from typing import Any

import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned, require_range, require_shape, round_up
from .compiler import inline, kernel, reads, writes
from .grid import Grid
from .squares import array_rows, gather_transposed, listed_rows, store_square
from .vector import add_turned, broadcast, conjugate, fma, load, prefetch, register_width, store, swap_parts

_BLOCKS_AHEAD = 2


@inline
def _stage(iq: Array, samples: Array, base: int, antennas: int, staged: Array) -> None:
    pitch, side = staged.shape[1], register_width(iq)
    for t in range(0, pitch, side):
        rows = listed_rows(iq, samples, t, base)
        for a in range(0, antennas, side):
            store_square(staged, a * pitch + t, pitch, gather_transposed(iq, rows, a, antennas - a))


@inline
def _stretch(staged: Array, t: int, weights: Array, user: int) -> Any:
    """wᴴ y for 24 samples, in three vectors."""
    real_0 = real_1 = real_2 = imaginary_0 = imaginary_1 = imaginary_2 = broadcast(staged, 0)
    for a in range(len(weights)):
        w, at = weights[a, user], a * staged.shape[1] + t
        y = load(staged, at)
        real_0, imaginary_0 = fma(y, w.real, real_0), fma(y, w.imag, imaginary_0)
        y = load(staged, at + 8)
        real_1, imaginary_1 = fma(y, w.real, real_1), fma(y, w.imag, imaginary_1)
        y = load(staged, at + 16)
        real_2, imaginary_2 = fma(y, w.real, real_2), fma(y, w.imag, imaginary_2)
    return (
        real_0 + conjugate(swap_parts(imaginary_0)),
        real_1 + conjugate(swap_parts(imaginary_1)),
        real_2 + conjugate(swap_parts(imaginary_2)),
    )


@inline
def _transposed(source: Array, target: Array) -> None:
    side = register_width(target)
    for i in range(0, len(source), side):
        rows = array_rows(source, i)
        for j in range(0, len(target), side):
            square = gather_transposed(source, rows, j, len(target) - j)
            for r in range(side):
                if j + r < len(target):
                    store(target, (j + r) * len(source) + i, square[r], len(source) - i)


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 3), writes(np.complex64, 2),
    writes(np.complex64, 3),
)  # fmt: skip
def _combine(iq: Array, blocks: Array, samples: Array, weights: Array, staged: Array, out: Array) -> None:
    count, users, length = out.shape
    antennas, pitch, side = weights.shape[1], staged.shape[1], register_width(iq)
    for block in range(count):
        ahead = blocks[min(block + _BLOCKS_AHEAD, count - 1)] - blocks[block]
        for t in range(0, pitch, side):
            rows = listed_rows(iq, samples, t, blocks[block])
            for r in range(0, side, 2):
                prefetch(iq, rows[0] + ahead + r * antennas)
            for a in range(0, antennas, side):
                store_square(staged, a * pitch + t, pitch, gather_transposed(iq, rows, a, antennas - a))
        for user in range(users):
            at = (block * users + user) * length
            for t in range(0, length, 24):
                for line in range(0, 24, 8):
                    prefetch(out, at + users * length + t + line)
                x = _stretch(staged, t, weights[block], user)
                for part in range(3):
                    store(out, at + t + 8 * part, x[part], length - t - 8 * part)


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 3), reads(np.complex64, 2),
    reads(np.int64, 1), reads(np.int64, 1), writes(np.complex64, 2), writes(np.complex64, 2), writes(np.complex64, 3),
)  # fmt: skip
def _combine_pairs(
    iq: Array, blocks: Array, samples: Array, weights: Array, factors: Array, starts: Array, users: Array,
    staged: Array, sums: Array, out: Array,
) -> None:  # fmt: skip
    """One radio's samples stay in the first-level cache for all its users, while the next radio's are fetched."""
    radios, antennas, pitch = len(starts) - 1, weights.shape[1], staged.shape[1]
    lines = len(samples) * -(-antennas // 8)
    for block in range(len(out)):
        for at in range(0, sums.size, 8):
            store(sums, at, broadcast(sums, 0))
        for radio in range(radios):
            if starts[radio] == starts[radio + 1]:
                continue
            base = blocks[block] + radio * antennas
            upcoming = base + antennas if radio + 1 < radios else blocks[min(block + 1, len(out) - 1)]
            share, row, column = -(-lines * 24 // (pitch * (starts[radio + 1] - starts[radio]))), 0, 0
            _stage(iq, samples, base, antennas, staged)
            for pair in range(starts[radio], starts[radio + 1]):
                factor = factors[block, pair]
                for t in range(0, pitch, 24):
                    for _ in range(share):
                        prefetch(iq, upcoming + samples[min(row, len(samples) - 1)] + column)
                        row, column = (row, column + 8) if column + 8 < antennas else (row + 1, 0)
                    x = _stretch(staged, t, weights[block], pair)
                    for part in range(3):
                        at = users[pair] * pitch + t + 8 * part
                        store(sums, at, add_turned(fma(x[part], factor.real, load(sums, at)), x[part], -factor.imag))
        _transposed(sums, out[block])


@kernel(reads(np.complex64, 3), reads(np.complex64, 2), reads(np.int64, 1), writes(np.complex64, 3))
def _add_scaled(values: Array, factors: Array, users: Array, out: Array) -> None:
    count, listed, length = values.shape
    for block in range(count):
        for row in range(listed):
            factor, source = factors[block, users[row]], (block * listed + row) * length
            target = (block * out.shape[1] + users[row]) * out.shape[2]
            for t in range(0, length, 8):
                prefetch(values, source + 2 * listed * length + t)
                prefetch(out, target + 2 * out.shape[1] * out.shape[2] + t)
                x = load(values, source + t, length - t)
                store(out, target + t, add_turned(fma(x, factor.real, load(out, target + t)), x, factor.imag))


@kernel(reads(np.complex64, 3), writes(np.complex64, 3))
def _transpose(matrices: Array, out: Array) -> None:
    for block in range(len(out)):
        _transposed(matrices[block], out[block])


COMBINE_KERNELS = (_combine,)
PAIR_KERNELS = (_combine_pairs,)
SUM_KERNELS = (_add_scaled, _transpose)


def combine_by_user(frames: Array, grid: Grid, skip: int, weights: Array, users: int) -> Array:
    """wᴴ y [block, user, sample] after `skip` samples, for the first `users` of weights [block, antenna, user]."""
    require_shape("weights", weights, len(grid.blocks), grid.channels, max(users, weights.shape[2]))
    if not 0 <= skip < len(grid.samples):
        raise ValueError(f"cannot skip {skip} of a block's {len(grid.samples)} samples")
    samples = grid.samples[skip:]
    out = aligned((len(grid.blocks), users, len(samples)), np.complex64)
    staged = aligned((round_up(grid.channels, 8), round_up(len(samples), 24)), np.complex64)
    _combine(grid.flatten(frames), grid.blocks, samples, weights, staged, out)
    return out


def combine_pairs(
    frames: Array, grid: Grid, skip: int, weights: Array, factors: Array, starts: Array, users: Array, everyone: int
) -> Array:
    """The sums [block, sample, user] of conj(factor) wᴴ y over each user's pairs, after `skip` samples.

    `weights` is [block, antenna, pair], perhaps with spare pairs, and `factors` is [block, pair]. A radio's pairs lie
    between two of the `starts`.
    """
    blocks, antennas = len(grid.blocks), grid.channels // (len(starts) - 1)
    require_shape("weights", weights, blocks, antennas, max(len(users), weights.shape[2]))
    require_shape("factors", factors, blocks, len(users))
    require_range("the pairs' users", users, 0, everyone)
    require_range("the radios' starts", starts, 0, len(users) + 1)
    if not 0 <= skip < len(grid.samples):
        raise ValueError(f"cannot skip {skip} of a block's {len(grid.samples)} samples")
    samples = grid.samples[skip:]
    out = aligned((blocks, len(samples), everyone), np.complex64)
    staged, sums = (aligned((n, round_up(len(samples), 24)), np.complex64) for n in (round_up(antennas, 8), everyone))
    _combine_pairs(grid.flatten(frames), grid.blocks, samples, weights, factors, starts, users, staged, sums, out)
    return out


class UserSums:
    """Sums over radios, for each block, sample and user."""

    def __init__(self, blocks: int, samples: int, users: int) -> None:
        self._shape = blocks, samples, users
        self._sums = aligned((blocks, users, round_up(samples, 8)), np.complex64)
        self._sums.view(np.uint8).fill(0)

    def add(self, values: Array, users: Array, factors: Array) -> None:
        """values [block, sample, listed user] times factors [block, user]. It is quickest if samples are adjacent."""
        blocks, samples, everyone = self._shape
        require_shape("the numerators", values, blocks, samples, len(users))
        require_shape("their factors", factors, blocks, everyone)
        require_range("their users", users, 0, everyone)
        by_user = values.swapaxes(1, 2)
        if by_user.dtype != np.complex64 or not by_user.flags.c_contiguous:
            by_user = aligned(by_user.shape, np.complex64)
            _transpose(np.ascontiguousarray(values, np.complex64), by_user)
        _add_scaled(by_user, np.ascontiguousarray(factors, np.complex64), users, self._sums)

    def total(self) -> Array:
        out = aligned(self._shape, np.complex64)
        _transpose(self._sums, out)
        return out
