"""Between arrays with a row for each coherence block, and lane arrays with a block in each lane."""

from .arrays import Array
from .compiler import inline
from .emitter import REGISTER_BYTES
from .squares import array_rows, gather_transposed, load_transposed, scatter_square, store_square

LANES = REGISTER_BYTES // 4


@inline
def into_lanes(source: Array, first: int, lanes: Array) -> None:
    length = source.shape[1]
    rows = array_rows(source, first)
    for i in range(0, length, LANES):
        store_square(lanes, i * LANES, LANES, gather_transposed(source, rows, i, length - i))


@inline
def out_of_lanes(lanes: Array, target: Array, first: int) -> None:
    length = target.shape[1]
    rows = array_rows(target, first)
    for i in range(0, length, LANES):
        scatter_square(target, rows, i, load_transposed(lanes, i * LANES, LANES), length - i)
