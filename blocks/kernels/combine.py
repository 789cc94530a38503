"""Combining: x[t, k] = w_k^H y_t for every data sample t of every block, read in place from the frames."""

from typing import Any

import numpy as np
from numba.core import types
from numba.extending import overload

from .arrays import SAMPLE_TYPES, Array, aligned, fill_empty_places, require_range, require_shape, round_up
from .compiler import INTEGER, inline, kernel, reads, writes
from .grid import Grid
from .tiles import (
    TILE,
    even_starts,
    gather_transposed,
    load_tile,
    load_transposed,
    row_starts,
    store_tile,
    tile_fma,
    tile_product,
    zero_tile,
)  # fmt: skip
from .vector import broadcast, conjugate, load, prefetch, store, swap_parts

_STRETCH = 8 * TILE  # samples of one antenna in a tile


def _as_floats(iq: Array, starts: Any, staged: Array) -> Any:
    """An array and row starts that give the tile's samples as complex64."""


@overload(_as_floats, inline="always")
def _choose_conversion(iq: Any, starts: Any, staged: Any) -> Any:
    def in_place(iq: Any, starts: Any, staged: Any) -> Any:
        return iq, starts

    def converted(iq: Any, starts: Any, staged: Any) -> Any:
        channels = staged.shape[1] - 8
        for r in range(TILE):
            for channel in range(0, channels, 8):
                store(staged, r * staged.shape[1] + channel, load(iq, starts[r] + channel, channels - channel))
        return staged, even_starts(0, staged.shape[1])

    return converted if iq.dtype == types.int16 else in_place


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 3),
    writes(np.complex64, 2), writes(np.complex64, 3),
)  # fmt: skip
def _combine_all(
    iq: Array, blocks: Array, samples: Array, columns: Array, weights: Array, staged: Array, out: Array
) -> None:
    """Users across the vector: no transposition, but every user meets every antenna."""
    count, length, users = out.shape
    channels, pitch = weights.shape[1:]
    for block in range(count):
        ahead = blocks[min(block + 1, count - 1)] - blocks[block]
        for first in range(0, length, TILE):
            starts = row_starts(samples, first, length, blocks[block])
            for channel in range(0, channels, 8):
                for r in range(TILE):
                    prefetch(iq, starts[r] + ahead + channel)
            floats, rows = _as_floats(iq, starts, staged)
            for user in range(0, users, 8):
                tile = tile_product(floats, rows, columns, channels, weights, block * channels * pitch + user, pitch)
                for r in range(TILE):
                    if first + r < length:
                        store(out, (block * length + first + r) * users + user, tile[r], users - user)


@inline
def _one_user(by_channel: Array, channels: Array, weights: Array, user: int, by_user: Array) -> None:
    by_real = by_imaginary = zero_tile(by_user)
    for a in range(len(channels)):
        y = load_tile(by_channel, channels[a] * _STRETCH)
        by_real = tile_fma(y, broadcast(by_user, weights[a, user].real), by_real)
        by_imaginary = tile_fma(y, broadcast(by_user, weights[a, user].imag), by_imaginary)
    for r in range(TILE):
        store(by_user, user * _STRETCH + 8 * r, by_real[r] + conjugate(swap_parts(by_imaginary[r])))


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 1), reads(np.int64, 1), INTEGER, reads(np.int64, 2), reads(np.complex64, 3),
    writes(np.complex64, 2), writes(np.complex64, 2), writes(np.complex64, 3),
)  # fmt: skip
def _combine_clusters(
    iq: Array, blocks: Array, samples: Array, channels: int, columns: Array, weights: Array,
    by_channel: Array, by_user: Array, out: Array,
) -> None:  # fmt: skip
    """Samples across the vector: two transpositions, and then only the served pairs."""
    count, length, users = out.shape
    for block in range(count):
        for first in range(0, length, _STRETCH):
            for t in range(0, _STRETCH, 8):
                for channel in range(0, channels, 8):
                    square = gather_transposed(iq, blocks[block] + channel, samples, first + t, channels - channel)
                    store_tile(by_channel, channel * _STRETCH + t, _STRETCH, square)
            for user in range(users):
                _one_user(by_channel, columns[user], weights[block], user, by_user)
            for t in range(0, min(_STRETCH, length - first), 8):
                for user in range(0, users, 8):
                    rows = load_transposed(by_user, user * _STRETCH + t, _STRETCH)
                    for r in range(8):
                        if first + t + r < length:
                            store(out, (block * length + first + t + r) * users + user, rows[r], users - user)


KERNELS = (_combine_all, _combine_clusters)


def combine(frames: Array, grid: Grid, skip: int, weights: Array, columns: Array) -> Array:
    """Estimates [block, sample, user] of the samples after the first `skip` of each block.

    `weights` is [block, cluster antenna, user], padded to a multiple of 8 users. `columns` [user, cluster antenna]
    gives their channels; where it is negative the weight must be zero.
    """
    (users, size), channels = columns.shape, grid.channels
    require_shape("weights", weights, len(grid.blocks), size, round_up(users, 8))
    iq, samples = grid.flatten(frames), grid.samples[skip:]
    out = aligned((len(grid.blocks), len(samples), users), np.complex64)
    every = np.arange(channels)
    if size == channels and (columns == every).all():
        _combine_all(iq, grid.blocks, samples, every, weights, aligned((TILE, channels + 8), np.complex64), out)
        return out
    columns = fill_empty_places(columns)
    require_range("the clusters' antennas", columns, 0, channels)
    samples = np.concatenate([samples, np.full(_STRETCH, samples[-1])])
    by_channel, by_user = (aligned((round_up(n, 8), _STRETCH), np.complex64) for n in (channels, users))
    _combine_clusters(iq, grid.blocks, samples, channels, columns, weights, by_channel, by_user, out)
    return out
