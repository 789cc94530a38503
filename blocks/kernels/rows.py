"""Small complex64 matrices of one block, with users across the vector: products and inverses.

Matrices lie row by row in flat arrays, with rows of whole vectors and room for a tile's overrun at the end.
A real number for each user is held in both parts of a complex one.
"""

from typing import Any

from .arrays import Array
from .compiler import inline
from .tiles import TILE, even_starts, tile_product
from .vector import conjugate, fma, load, store, swap_parts


@inline
def both_parts(value: Any) -> Any:
    """re + im, in both."""
    return value + swap_parts(value)


@inline
def product(
    a: Array, a_step: int, rows: int, columns: Array, count: int, b: Array, b_step: int, pitch: int, out: Array
) -> None:
    """out[i, k] is the sum over j < count of a[i a_step + columns[j]] conj(b[j b_step + k]), for k < pitch."""
    for i in range(0, rows, TILE):
        for k in range(0, pitch, 8):
            tile = tile_product(a, even_starts(i * a_step, a_step), columns, count, b, k, b_step)
            for r in range(TILE):
                if i + r < rows:
                    store(out, (i + r) * pitch + k, tile[r])


@inline
def invert(a: Array, size: int, pitch: int, identity: Array) -> None:
    """In place, by Gauss-Jordan elimination, of a positive definite matrix."""
    for p in range(size):
        pivot = 1 / a[p * pitch + p].real
        for k in range(0, pitch, 8):
            unit = load(identity, p * pitch + k)
            store(a, p * pitch + k, fma(load(a, p * pitch + k), 1 - both_parts(unit), unit) * pivot)
        for i in range(size):
            if i != p:
                factor = a[i * pitch + p]
                for k in range(0, pitch, 8):
                    row, kept = load(a, p * pitch + k), 1 - both_parts(load(identity, p * pitch + k))
                    rest = fma(row, -factor.real, load(a, i * pitch + k) * kept)
                    store(a, i * pitch + k, fma(conjugate(swap_parts(row)), factor.imag, rest))
