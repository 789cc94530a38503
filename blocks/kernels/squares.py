"""Transposition of squares that fit in the registers. A square has `register_width` elements on a side."""

from typing import Any

from numba.core import types
from numba.core.types.containers import UniTuple

from .emitter import I64, REGISTER_BYTES, Emitter, elements, primitive, register_of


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
    return UniTuple(register_of(array), elements(array, REGISTER_BYTES))


def _starts_of(array: Any, *place: Any) -> Any:
    return UniTuple(types.int64, elements(array, REGISTER_BYTES))


def _clamped(e: Emitter, first: Any, end: Any) -> list[Any]:
    last, rows = e.builder.sub(end, I64(1)), e.stepped(first, I64(1), e.result.count)
    return [e.least(e.call("llvm.smax.i64", I64, row, I64(0)), last) for row in rows]


@primitive(_starts_of)
def array_rows(e: Emitter, matrix: Any, first: Any) -> Any:
    """Where a matrix's rows start, for the square from row `first`. Outside the matrix the nearest row repeats."""
    count, length = e.unpack(e.context.make_array(e.types[0])(e.context, e.builder, matrix).shape)
    return e.pack([e.builder.mul(row, length) for row in _clamped(e, first, count)])


@primitive(_starts_of)
def listed_rows(e: Emitter, array: Any, table: Any, first: Any, base: Any) -> Any:
    """The same for rows of `array` that start at base + table[row]."""
    entries = e.context.make_array(e.types[1])(e.context, e.builder, table)
    return e.pack([e.builder.add(base, e.read(entries.data, I64, row)) for row in _clamped(e, first, entries.nitems)])


@primitive(_square_of)
def load_transposed(e: Emitter, array: Any, index: Any, step: Any) -> Any:
    """The columns of the square whose rows start at index, index + step..."""
    return e.pack(_transposed(e, [e.load(array, at, e.result.dtype) for at in e.stepped(index, step, e.result.count)]))


@primitive(_square_of)
def gather_transposed(e: Emitter, array: Any, rows: Any, column: Any, count: Any) -> Any:
    """The same for rows of at most `count` elements, from rows[0] + column, rows[1] + column..."""
    starts = [e.builder.add(row, column) for row in e.unpack(rows)]
    return e.pack(_transposed(e, [e.load(array, start, e.result.dtype, count) for start in starts]))


@primitive(lambda array, index, step, square: types.none)
def store_square(e: Emitter, array: Any, index: Any, step: Any, square: Any) -> None:
    """Writes the rows at index, index + step..."""
    rows = e.unpack(square)
    for at, row in zip(e.stepped(index, step, len(rows)), rows, strict=True):
        e.store(array, at, row)


@primitive(lambda array, rows, column, square, count: types.none)
def scatter_square(e: Emitter, array: Any, rows: Any, column: Any, square: Any, count: Any) -> None:
    """Writes at most `count` elements of each row, at rows[0] + column, rows[1] + column..."""
    e.store_counted(array, [e.builder.add(row, column) for row in e.unpack(rows)], e.unpack(square), count)
