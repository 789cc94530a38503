"""Tiles: tuples of vectors that stay in registers. Complex matrix products and transposition."""

from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple

from .arrays import Array
from .compiler import inline
from .emitter import I64, Emitter, elements, primitive, vector_of
from .vector import load, swap_parts


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES
    return "+avx512f" in (llvmlite.binding.get_host_cpu_features().flatten() if features is None else features)


# Vectors in a tile. A product keeps two tiles live, and narrower registers hold a quarter as much.
TILE = 7 if _has_avx512() else 2


def _tile_of(array: Any, *place: Any) -> Any:
    return UniTuple(vector_of(array), TILE)


def _pack(e: Emitter, values: list[Any]) -> Any:
    return e.context.make_tuple(e.builder, e.result, values)


def _unpack(e: Emitter, tile: Any) -> list[Any]:
    return list(cgutils.unpack_tuple(e.builder, tile))


def _stepped(e: Emitter, index: Any, step: Any, count: int) -> list[Any]:
    return [e.builder.add(index, e.builder.mul(step, I64(row))) for row in range(count)]


@primitive(_tile_of)
def zero_tile(e: Emitter, array: Any) -> Any:
    return ir.Constant(e.llvm(e.result), None)


@primitive(_tile_of)
def load_tile(e: Emitter, array: Any, index: Any) -> Any:
    """Consecutive vectors."""
    return _pack(e, [e.load(array, at) for at in _stepped(e, index, I64(elements(e.types[0])), TILE)])


@primitive(lambda tile, vector, total: tile)
def tile_fma(e: Emitter, tile: Any, vector: Any, total: Any) -> Any:
    rows = zip(_unpack(e, tile), _unpack(e, total), strict=True)
    return _pack(e, [e.math("fmuladd", row, vector, sum_) for row, sum_ in rows])


@primitive(lambda table, first, end, base: UniTuple(types.int64, TILE))
def row_starts(e: Emitter, table: Any, first: Any, end: Any, base: Any) -> Any:
    """base + table[first], base + table[first + 1]... Rows from `end` on repeat the last one."""
    last = e.builder.sub(end, I64(1))
    rows = [e.builder.select(e.builder.icmp_signed("<", r, last), r, last) for r in _stepped(e, first, I64(1), TILE)]
    return _pack(e, [e.builder.add(base, e.builder.load(e.address(table, row))) for row in rows])


@primitive(lambda first, step: UniTuple(types.int64, TILE))
def even_starts(e: Emitter, first: Any, step: Any) -> Any:
    return _pack(e, _stepped(e, first, step, TILE))


@primitive(_tile_of)
def _spread(e: Emitter, array: Any, starts: Any, column: Any) -> Any:
    """Each row's complex value in one column, repeated across a vector."""
    vector = vector_of(e.types[0])
    pair = ir.VectorType(e.llvm(vector.scalar), 2)
    pointers = [e.builder.gep(e.address(array, start), [column]) for start in _unpack(e, starts)]
    values = [e.builder.load(e.builder.bitcast(p, pair.as_pointer()), align=1, typ=pair) for p in pointers]
    return _pack(e, [e.shuffle(value, value, [0, 1] * (vector.lanes // 2)) for value in values])


@primitive(lambda straight, crossed: straight)
def _fold(e: Emitter, straight: Any, crossed: Any) -> Any:
    """a conj(b), from the sums (ar br, ai bi) and (ar bi, ai br)."""
    rows = []
    for s, c in zip(_unpack(e, straight), _unpack(e, crossed), strict=True):
        lanes = s.type.count
        added = e.shuffle(s, c, [lane + lanes * (lane & 1) for lane in range(lanes)])
        signed = e.shuffle(s, c, [(lane ^ 1) + lanes * (lane & 1) for lane in range(lanes)])
        rows.append(e.math("fmuladd", signed, ir.Constant(s.type, [1.0, -1.0] * (lanes // 2)), added))
    return _pack(e, rows)


@inline
def tile_product(a: Array, starts: Any, columns: Array, count: int, b: Array, b_start: int, b_step: int) -> Any:
    """Row r is the sum over j < count of a[starts[r] + columns[j]] times conj(the vector at b_start + j b_step)."""
    straight = crossed = zero_tile(b)
    for j in range(count):
        factor = load(b, b_start + j * b_step)
        values = _spread(a, starts, columns[j])
        straight = tile_fma(values, factor, straight)
        crossed = tile_fma(values, swap_parts(factor), crossed)
    return _fold(straight, crossed)


def _transposed(e: Emitter, rows: list[Any]) -> list[Any]:
    """Of a square whose entries are lanes, or pairs of lanes when there are half as many rows."""
    size, lanes = len(rows), rows[0].type.count
    entry = lanes // size
    distance = 1
    while distance < size:
        # Exchange the off-diagonal quarters of every square of side 2 * distance.
        step = distance * entry
        upper = [lane + (lanes - step if lane & step else 0) for lane in range(lanes)]
        lower = [lane + (lanes if lane & step else step) for lane in range(lanes)]
        for top in (row for row in range(size) if not row & distance):
            pair = rows[top], rows[top + distance]
            rows[top], rows[top + distance] = e.shuffle(*pair, upper), e.shuffle(*pair, lower)
        distance *= 2
    return rows


def _square_of(array: Any, *place: Any) -> Any:
    return UniTuple(vector_of(array), elements(array))


@primitive(_square_of)
def load_transposed(e: Emitter, array: Any, index: Any, step: Any) -> Any:
    """The columns of the square whose rows are the vectors at index, index + step..."""
    return _pack(e, _transposed(e, [e.load(array, at) for at in _stepped(e, index, step, e.result.count)]))


@primitive(_square_of)
def gather_transposed(e: Emitter, array: Any, base: Any, table: Any, first: Any, count: Any) -> Any:
    """The same for rows of `count` elements at base + table[first], base + table[first + 1]..."""
    data = e.context.make_array(e.types[2])(e.context, e.builder, table).data
    starts = [e.builder.load(e.builder.gep(data, [row])) for row in _stepped(e, first, I64(1), e.result.count)]
    return _pack(e, _transposed(e, [e.load(array, e.builder.add(base, start), count) for start in starts]))


@primitive(lambda array, index, step, tile: types.none)
def store_tile(e: Emitter, array: Any, index: Any, step: Any, tile: Any) -> None:
    """Writes the vectors at index, index + step..."""
    rows = _unpack(e, tile)
    for at, row in zip(_stepped(e, index, step, len(rows)), rows, strict=True):
        e.store(array, at, row)
