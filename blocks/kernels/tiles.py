"""Complex matrix products by tiles: tuples of vectors that stay in registers."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.types.containers import UniTuple

from .arrays import Array
from .compiler import inline
from .emitter import I64, Emitter, primitive, vector_of
from .processor import WIDE
from .vector import load, prefetch, swap_parts

TILE = 6  # rows; either kind of product then keeps 12 registers of sums


def _tile_of(array: Any, *place: Any) -> Any:
    return UniTuple(vector_of(array), TILE)


@primitive(lambda table, first, end, base: UniTuple(types.int64, TILE))
def row_starts(e: Emitter, table: Any, first: Any, end: Any, base: Any) -> Any:
    """base + table[first], base + table[first + 1]... Rows from `end` on repeat the last one."""
    last = e.builder.sub(end, I64(1))
    rows = [e.least(r, last) for r in e.stepped(first, I64(1), TILE)]
    return e.pack([e.builder.add(base, e.builder.load(e.address(table, row))) for row in rows])


@primitive(lambda first, step: UniTuple(types.int64, TILE))
def even_starts(e: Emitter, first: Any, step: Any) -> Any:
    return e.pack(e.stepped(first, step, TILE))


@primitive(_tile_of)
def _zero_tile(e: Emitter, array: Any) -> Any:
    return ir.Constant(e.llvm(e.result), None)


@primitive(lambda tile, vector, total: tile)
def _tile_fma(e: Emitter, tile: Any, vector: Any, total: Any) -> Any:
    rows = zip(e.unpack(tile), e.unpack(total), strict=True)
    return e.pack([e.math("fmuladd", row, vector, sum_) for row, sum_ in rows])


def _entries(e: Emitter, array: Any, starts: Any, column: Any) -> list[Any]:
    return [e.builder.gep(e.address(array, start), [column]) for start in e.unpack(starts)]


@primitive(_tile_of)
def _spread(e: Emitter, array: Any, starts: Any, column: Any) -> Any:
    """Each row's complex value in one column, repeated across a vector."""
    vector = e.result.dtype
    values = [e.read(entry, ir.VectorType(e.llvm(vector.scalar), 2)) for entry in _entries(e, array, starts, column)]
    return e.pack([e.shuffle(value, value, [0, 1] * (vector.lanes // 2)) for value in values])


@primitive(_tile_of)
def _spread_part(e: Emitter, array: Any, starts: Any, column: Any, part: Any) -> Any:
    """The same for the real part (0) or the imaginary part (1) alone."""
    vector = e.result.dtype
    entries = _entries(e, array, starts, column)
    return e.pack([e.splat(e.read(entry, e.llvm(vector.scalar), part), vector.lanes) for entry in entries])


def _alternating(value: Any) -> Any:
    return ir.Constant(value.type, [1.0, -1.0] * (value.type.count // 2))


@primitive(lambda straight, crossed: straight)
def _fold(e: Emitter, straight: Any, crossed: Any) -> Any:
    """a conj(b), from the sums (ar br, ai bi) and (ar bi, ai br)."""
    rows = []
    for s, c in zip(e.unpack(straight), e.unpack(crossed), strict=True):
        lanes = s.type.count
        added = e.shuffle(s, c, [lane + lanes * (lane & 1) for lane in range(lanes)])
        signed = e.shuffle(s, c, [(lane ^ 1) + lanes * (lane & 1) for lane in range(lanes)])
        rows.append(e.math("fmuladd", signed, _alternating(s), added))
    return e.pack(rows)


@primitive(lambda tile: tile)
def _swap_tile(e: Emitter, tile: Any) -> Any:
    return e.pack([e.shuffle(row, row, [lane ^ 1 for lane in range(row.type.count)]) for row in e.unpack(tile)])


@primitive(lambda tile: tile)
def _conjugate_tile(e: Emitter, tile: Any) -> Any:
    return e.pack([e.builder.fmul(row, _alternating(row)) for row in e.unpack(tile)])


@inline
def _fetch_share(upcoming: Any, share: int) -> None:
    # A little in every step: a burst of prefetches stalls the arithmetic.
    if upcoming is not None:
        prefetch(upcoming[0], upcoming[1] + share * (TILE // 2))


@inline
def _product_by_pairs(
    a: Array, starts: Any, columns: Array, count: int, b: Array, b_start: int, b_step: int, upcoming: Any = None
) -> Any:
    """Two sums for each row, so that one load serves two multiplications."""
    straight = crossed = _zero_tile(b)
    for j in range(count):
        _fetch_share(upcoming, 2 * j)
        factor, values = load(b, b_start + j * b_step), _spread(a, starts, columns[j])
        straight = _tile_fma(values, factor, straight)
        crossed = _tile_fma(values, swap_parts(factor), crossed)
    return _fold(straight, crossed)


@inline
def _product_by_parts(
    a: Array, starts: Any, columns: Array, count: int, b: Array, b_start: int, b_step: int, upcoming: Any = None
) -> Any:
    """One sum for each row, as conj(-i Σ ai b + Σ ar b), which needs no shuffle inside the loops."""
    total = _zero_tile(b)
    for j in range(count):
        _fetch_share(upcoming, j)
        total = _tile_fma(_spread_part(a, starts, columns[j], 1), load(b, b_start + j * b_step), total)
    total = _conjugate_tile(_swap_tile(total))
    for j in range(count):
        _fetch_share(upcoming, count + j)
        total = _tile_fma(_spread_part(a, starts, columns[j], 0), load(b, b_start + j * b_step), total)
    return _conjugate_tile(total)


# Row r is the sum over j < count of a[starts[r] + columns[j]] times conj(the vector at b_start + j b_step).
# `upcoming` is an array and an index, from which TILE × count elements are prefetched meanwhile.
tile_product = _product_by_pairs if WIDE else _product_by_parts
