"""Weighted sums of y y^H over a cluster's antennas, in double precision."""

import numpy as np

from .arrays import Array, aligned, require_range, require_shape, round_up
from .compiler import INTEGER, inline, kernel, reads, writes
from .tiles import TILE, even_starts, tile_product
from .vector import load, store, widen

_CHUNK = 48  # vectors y staged at a time, to stay in the first-level cache


@inline
def _stage(vectors: Array, start: int, cluster: Array, antennas: int, gain: float, staged: Array, at: int) -> None:
    # Each store runs on into the next radio's place, which is written after it.
    for place in range(len(cluster)):
        for antenna in range(0, antennas, 4):
            count = min(4, antennas - antenna) if cluster[place] >= 0 else 0
            y = load(vectors, start + max(cluster[place], 0) * antennas + antenna, count)
            store(staged, at + place * antennas + antenna, widen(y, 0) * gain)


@inline
def _add_products(staged: Array, steps: Array, count: int, first: bool, total: Array) -> None:
    """To the lower triangle, and a little beyond."""
    size = len(total)
    for i in range(0, size, TILE):
        for j in range(0, min(i + TILE, size), 4):
            tile = tile_product(staged, even_starts(i, 1), steps, count, staged, j, staged.shape[1])
            for r in range(TILE):
                if i + r < size:
                    at = (i + r) * size + j
                    store(total, at, load(total, at, 0 if first else size - j) + tile[r], size - j)


@inline
def _mirror(total: Array) -> None:
    for i in range(len(total)):
        total[i, i] = total[i, i].real
        for j in range(i):
            total[j, i] = total[i, j].conjugate()


@kernel(
    reads(np.complex64, 2), reads(np.int64, 2), reads(np.float64, 1), reads(np.int32, 2), INTEGER,
    writes(np.int64, 1), writes(np.complex128, 2), writes(np.complex128, 3),
)  # fmt: skip
def _outer_sums(
    vectors: Array, rows: Array, gains: Array, clusters: Array, antennas: int, steps: Array, staged: Array, out: Array
) -> None:
    for t in range(_CHUNK):
        steps[t] = t * staged.shape[1]
        for spare in range(out.shape[1], staged.shape[1]):
            staged[t, spare] = 0
    for s in range(len(out)):
        for first in range(0, max(len(gains), 1), _CHUNK):
            count = min(_CHUNK, len(gains) - first)
            for t in range(count):
                start = rows[s, first + t] * vectors.shape[1]
                _stage(vectors, start, clusters[s], antennas, gains[first + t], staged, steps[t])
            _add_products(staged, steps, count, first == 0, out[s])
        _mirror(out[s])


KERNELS = (_outer_sums,)


def outer_sums(vectors: Array, rows: Array, weights: Array, clusters: Array, antennas: int) -> Array:
    """Sum s is that over t of weights[t] y y^H, with y = vectors[rows[s, t]] on the radios clusters[s].

    Weights are not negative. An empty place (radio -1) gives rows and columns of zeros.
    """
    require_shape("rows", rows, len(clusters), len(weights))
    require_range("rows", rows, 0, len(vectors))
    require_range("clusters", clusters, -1, vectors.shape[1] // antennas)
    size = clusters.shape[1] * antennas
    staged = aligned((_CHUNK, round_up(size + 2, 8) + 4), np.complex128)  # an odd number of cache lines to a row
    out, steps = aligned((len(clusters), size, size), np.complex128), np.empty(_CHUNK, np.int64)
    rows, clusters = np.ascontiguousarray(rows), np.ascontiguousarray(clusters)
    _outer_sums(vectors, rows, np.sqrt(weights), clusters, antennas, steps, staged, out)
    return out
