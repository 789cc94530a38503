"""Combining: x[t, k] = w_k^H y_t for every data sample t of every block, read in place from the frames."""

import functools
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import overload

from .arrays import SAMPLE_TYPES, Array, aligned, fill_empty_places, require_range, require_shape, round_up
from .compiler import INTEGER, inline, kernel, reads, writes
from .grid import Grid
from .squares import array_rows, gather_transposed, listed_rows, load_transposed, scatter_square, store_square
from .tiles import TILE, even_starts, row_starts, tile_product
from .vector import broadcast, conjugate, fma, load, load_register, prefetch, register_width, store, swap_parts

_VISIT = 2 * TILE  # samples of one block before the next: a slot of the usual block, so memory is read in order
_BLOCKS_AHEAD = 2
_CACHED_WEIGHTS = 2**15  # so many stay in the second-level cache between visits
_STRETCH = 24  # samples of one antenna in three vectors


def _as_floats(iq: Array, starts: Any, staged: Array) -> Any:
    """An array and row starts that give the tile's samples as complex64."""


@overload(_as_floats, inline="always")
def _choose_conversion(iq: Any, starts: Any, staged: Any) -> Any:
    def in_place(iq: Any, starts: Any, staged: Any) -> Any:
        return iq, starts

    def converted(iq: Any, starts: Any, staged: Any) -> Any:
        pitch, side = staged.shape[1], register_width(iq)
        channels = pitch - 8
        whole = channels & -side
        for channel in range(0, whole, side):
            for r in range(TILE):
                store(staged, r * pitch + channel, load_register(iq, starts[r] + channel))
        if whole < channels:
            for r in range(TILE):
                store(staged, r * pitch + whole, load(iq, starts[r] + whole, channels - whole))
        return staged, even_starts(0, pitch)

    return converted if iq.dtype == types.int16 else in_place


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), INTEGER, reads(np.int64, 2),
    reads(np.complex64, 3), writes(np.complex64, 2), writes(np.complex64, 3),
)  # fmt: skip
def _combine_all(
    iq: Array, blocks: Array, samples: Array, side_by_side: int, columns: Array, weights: Array, staged: Array,
    out: Array,
) -> None:  # fmt: skip
    """Users across the vector: no transposition, but every user meets every antenna."""
    count, length, users = out.shape
    channels, pitch = weights.shape[1:]
    skip, every = len(samples) - length, columns[0]
    for left in range(0, count, side_by_side):
        right = min(left + side_by_side, count)
        for visit in range(skip - skip % _VISIT, len(samples), _VISIT):
            for block in range(left, right):
                ahead = blocks[min(block + _BLOCKS_AHEAD, count - 1)] - blocks[block]
                if block + _BLOCKS_AHEAD >= right and visit + _VISIT < len(samples):
                    ahead = blocks[min(block + _BLOCKS_AHEAD - right + left, right - 1)] - blocks[block]
                    ahead += samples[visit + _VISIT] - samples[visit]
                for first in range(visit, min(visit + _VISIT, len(samples)), TILE):
                    starts = row_starts(samples, first, len(samples), blocks[block])
                    floats, rows = _as_floats(iq, starts, staged)
                    for user in range(0, users, 8):
                        at = (block * length + first - skip) * users + user
                        for r in range(TILE):
                            prefetch(out, at + (length + r) * users)
                        factors, upcoming = block * channels * pitch + user, (iq, starts[0] + ahead)
                        tile = tile_product(floats, rows, every, channels, weights, factors, pitch, upcoming)
                        for r in range(TILE):
                            if skip <= first + r < len(samples):
                                store(out, at + r * users, tile[r], users - user)


@inline
def _one_user(
    by_channel: Array, columns: Array, weights: Array, user: int, by_user: Array,
    iq: Array, upcoming: int, iq_step: int, out: Array, written_next: int,
) -> None:  # fmt: skip
    """Meanwhile prefetches this user's share of the next stretch."""
    real_0 = real_1 = real_2 = imaginary_0 = imaginary_1 = imaginary_2 = broadcast(by_user, 0)
    for a in range(len(columns)):
        prefetch(iq, upcoming + a * iq_step)
        w, at = weights[a, user], columns[a] * _STRETCH
        y = load(by_channel, at)
        real_0, imaginary_0 = fma(y, w.real, real_0), fma(y, w.imag, imaginary_0)
        y = load(by_channel, at + 8)
        real_1, imaginary_1 = fma(y, w.real, real_1), fma(y, w.imag, imaginary_1)
        y = load(by_channel, at + 16)
        real_2, imaginary_2 = fma(y, w.real, real_2), fma(y, w.imag, imaginary_2)
    for line in range(0, _STRETCH, 8):
        prefetch(out, written_next + line)
    store(by_user, user * _STRETCH, real_0 + conjugate(swap_parts(imaginary_0)))
    store(by_user, user * _STRETCH + 8, real_1 + conjugate(swap_parts(imaginary_1)))
    store(by_user, user * _STRETCH + 16, real_2 + conjugate(swap_parts(imaginary_2)))


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), INTEGER, reads(np.int64, 2),
    reads(np.complex64, 3), writes(np.complex64, 2), writes(np.complex64, 2),
    writes(np.complex64, 3),
)  # fmt: skip
def _combine_clusters(
    iq: Array, blocks: Array, samples: Array, channels: int, columns: Array, weights: Array,
    by_channel: Array, by_user: Array, out: Array,
) -> None:  # fmt: skip
    """Samples across the vector: two transpositions, and then only the served pairs."""
    count, length, users = out.shape
    end, side = len(samples), register_width(iq)
    skip = end - length
    data = samples[skip:]
    begin, iq_step = skip - skip % _STRETCH, -(-_STRETCH * channels // columns.size)
    for block in range(count):
        estimates = out[block]
        for first in range(begin, end, _STRETCH):
            # Outside the data the nearest sample repeats, and so its estimates are merely written again.
            for t in range(0, _STRETCH, side):
                rows = listed_rows(iq, data, first + t - skip, blocks[block])
                for channel in range(0, channels, side):
                    square = gather_transposed(iq, rows, channel, channels - channel)
                    store_square(by_channel, channel * _STRETCH + t, _STRETCH, square)
            next_block, next_first = (block, first + _STRETCH) if first + _STRETCH < end else (block + 1, begin)
            next_start = blocks[min(next_block, count - 1)]
            row = channel = 0
            for user in range(users):
                upcoming = next_start + samples[min(next_first + row, end - 1)] + channel
                written = (block * length + first - skip) * users + user * _STRETCH
                _one_user(by_channel, columns[user], weights[block], user, by_user, iq, upcoming, iq_step, out, written)
                row, channel = divmod((user + 1) * _STRETCH * channels // users, channels)
            for t in range(0, _STRETCH, side):
                rows = array_rows(estimates, first + t - skip)
                for user in range(0, users, side):
                    scatter_square(
                        estimates, rows, user, load_transposed(by_user, user * _STRETCH + t, _STRETCH), users - user
                    )


KERNELS = (_combine_all, _combine_clusters)


@functools.lru_cache(maxsize=8)
def _every_channel(users: int, channels: int) -> bytes:
    return np.tile(np.arange(channels), users).tobytes()


def combine(frames: Array, grid: Grid, skip: int, weights: Array, columns: Array) -> Array:
    """Estimates [block, sample, user] of the samples after the first `skip` of each block.

    `weights` is [block, cluster antenna, user], padded to a multiple of 8 users. `columns` [user, cluster antenna]
    gives their channels; where it is negative the weight must be zero.
    """
    (users, size), channels, blocks = columns.shape, grid.channels, len(grid.blocks)
    require_shape("weights", weights, blocks, size, round_up(users, 8))
    if not 0 <= skip < len(grid.samples):
        raise ValueError(f"cannot skip {skip} of a block's {len(grid.samples)} samples")
    iq, length = grid.flatten(frames), len(grid.samples) - skip
    out = aligned((blocks, length, users), np.complex64)
    if size == channels and columns.tobytes() == _every_channel(users, channels):
        side_by_side = max(min(blocks // len(frames), _CACHED_WEIGHTS // (size * weights.shape[2])), 1)
        staged = aligned((TILE, channels + 8), np.complex64)
        _combine_all(iq, grid.blocks, grid.samples, side_by_side, columns, weights, staged, out)
        return out
    columns = fill_empty_places(columns)
    require_range("the clusters' antennas", columns, 0, channels)
    by_channel, by_user = (aligned((round_up(n, 8), _STRETCH), np.complex64) for n in (channels, users))
    _combine_clusters(iq, grid.blocks, grid.samples, channels, columns, weights, by_channel, by_user, out)
    return out
