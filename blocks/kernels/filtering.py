"""A fixed matrix for each user, applied in every block to the vector that the user picked."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, aligned, as_right_factor, fill_empty_places, require_range, require_shape
from .compiler import kernel, reads, writes
from .tiles import TILE, row_starts, tile_product
from .vector import prefetch, store

_RUN = 4 * TILE  # blocks that share a user's matrix while it is in the cache


@kernel(
    reads(np.complex64, 3), reads(np.int64, 2), reads(np.float32, 2), reads(np.int64, 2), reads(np.complex64, 4),
    writes(np.int64, 1), writes(np.complex64, 3),
)  # fmt: skip
def _filter(
    vectors: Array, picks: Array, gains: Array, columns: Array, factors: Array, rows: Array, out: Array
) -> None:
    blocks, users, size = out.shape
    choices, length = vectors.shape[1:]
    strips = factors.shape[1]
    for run in range(0, blocks, _RUN):
        count = min(_RUN, blocks - run)
        for user in range(users):
            for r in range(count):
                rows[r] = ((run + r) * choices + picks[run + r, user]) * length
            for strip in range(strips):
                factor = (user * strips + strip) * size * 8
                for first in range(0, count, TILE):
                    at = ((run + first) * users + user) * size + strip * 8
                    for r in range(TILE):
                        prefetch(out, at + r * users * size)
                    tile = tile_product(
                        vectors, row_starts(rows, first, count, 0), columns[user], size, factors, factor, 8
                    )
                    for r in range(TILE):
                        if first + r < count:
                            store(out, at + r * users * size, tile[r] * gains[run + first + r, user], size - strip * 8)


KERNELS = (_filter,)


class FilterBank(NamedTuple):
    """Matrices laid out for `apply_filters`."""

    columns: Array
    factors: Array  # [user, strip of 8 outputs, input, output]: a strip is contiguous, so it cannot evict itself
    length: int


def filter_bank(matrices: Array, columns: Array, length: int) -> FilterBank:
    """Matrix k acts on the entries columns[k] of a vector of `length`; a negative entry reads as zero."""
    users, size = columns.shape
    require_shape("the filters", matrices, users, size, size)
    require_range("the filters' antennas", np.maximum(columns, 0), 0, length)
    factors = as_right_factor(matrices.swapaxes(1, 2))
    factors[columns < 0] = 0
    strips = aligned((users, factors.shape[2] // 8, size, 8), np.complex64)
    strips[:] = factors.reshape(users, size, -1, 8).swapaxes(1, 2)
    return FilterBank(fill_empty_places(columns), strips, length)


def apply_filters(bank: FilterBank, vectors: Array, picks: Array, gains: Array) -> Array:
    """out[b, k] = gains[b, k] matrix[k] vectors[b, picks[b, k], columns[k]]"""
    (blocks, choices, _), (users, size) = vectors.shape, bank.columns.shape
    require_shape("vectors", vectors, blocks, choices, bank.length)
    require_shape("picks", picks, blocks, users)
    require_shape("gains", gains, blocks, users)
    require_range("picks", picks, 0, choices)
    out = aligned((blocks, users, size), np.complex64)
    _filter(vectors, picks, gains, bank.columns, bank.factors, np.empty(_RUN, np.int64), out)
    return out
