"""Complex arithmetic and Cholesky factors with one independent problem in each lane of a register.

A lane array holds each complex entry as a register of real parts, then a register of imaginary parts.
`get` and `put` count such entries. Matrices are row-major.
"""

from typing import Any, NamedTuple

from numba.core import types

from .arrays import Array
from .compiler import inline
from .emitter import I64, Emitter, primitive, register_of
from .vector import fma, maximum, register_width, sqrt, store

_LEAST_PIVOT = 1e-37  # a normal number in single precision too


class Complex(NamedTuple):
    re: Any
    im: Any


@primitive(lambda array, number: register_of(array))
def every_lane(e: Emitter, array: Any, number: Any) -> Any:
    return e.splat(e.context.cast(e.builder, number, e.types[1], e.result.scalar), e.result.lanes)


@primitive(lambda array, entry, part: register_of(array))
def _part(e: Emitter, array: Any, entry: Any, part: Any) -> Any:
    if isinstance(e.types[0].dtype, types.Complex):
        return e.splat(e.read(e.address(array, entry), e.llvm(e.result.scalar), part), e.result.lanes)
    return e.read(e.address(array, e.builder.mul(entry, I64(2 * e.result.lanes))), e.llvm(e.result), part)


@inline
def get(array: Array, entry: int) -> Complex:
    """An entry of a lane array, or one of an ordinary complex array in every lane."""
    return Complex(_part(array, entry, 0), _part(array, entry, 1))


@inline
def put(array: Array, entry: int, z: Complex) -> None:
    at = 2 * entry * register_width(array)
    store(array, at, z.re)
    store(array, at + register_width(array), z.im)


@inline
def zero(array: Array) -> Complex:
    return Complex(every_lane(array, 0), every_lane(array, 0))


@inline
def conj(z: Complex) -> Complex:
    return Complex(z.re, -z.im)


@inline
def signed(z: Complex, sign: Any) -> Complex:
    """z for a sign of 1, and its conjugate for -1."""
    return Complex(z.re, z.im * sign)


@inline
def scaled(z: Complex, factor: Any) -> Complex:
    return Complex(z.re * factor, z.im * factor)


@inline
def power(z: Complex) -> Any:
    return fma(z.re, z.re, z.im * z.im)


@inline
def mac(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a b"""
    return Complex(fma(-a.im, b.im, fma(a.re, b.re, total.re)), fma(a.im, b.re, fma(a.re, b.im, total.im)))


@inline
def real_dot(a: Array, a_start: int, b: Array, b_start: int, count: int) -> Any:
    """The real part of the sum of a[i] conj(b[i])."""
    by_real = by_imaginary = every_lane(a, 0)
    for i in range(count):
        x, y = get(a, a_start + i), get(b, b_start + i)
        by_real, by_imaginary = fma(x.re, y.re, by_real), fma(x.im, y.im, by_imaginary)
    return by_real + by_imaginary


@inline
def four_rows(start: int, step: int, rows: int) -> tuple[int, int, int, int]:
    """Four starts, a step apart. With fewer `rows` the last repeats, so that its result is merely written again."""
    return start, start + min(1, rows - 1) * step, start + min(2, rows - 1) * step, start + min(3, rows - 1) * step


@inline
def four_dots(
    a: Array, rows: Any, a_step: int, b: Array, b_start: int, b_step: int, b_sign: Any, count: int
) -> tuple[Complex, Complex, Complex, Complex]:
    """For each row, the sum over k < count of a[row + k a_step] signed(b[b_start + k b_step], b_sign)."""
    first = second = third = fourth = zero(b)
    for k in range(count):
        x, at = signed(get(b, b_start + k * b_step), b_sign), k * a_step
        first, second = mac(first, get(a, rows[0] + at), x), mac(second, get(a, rows[1] + at), x)
        third, fourth = mac(third, get(a, rows[2] + at), x), mac(fourth, get(a, rows[3] + at), x)
    return first, second, third, fourth


@inline
def put_four(array: Array, entries: Any, values: Any, sign: Any) -> None:
    put(array, entries[0], signed(values[0], sign))
    put(array, entries[1], signed(values[1], sign))
    put(array, entries[2], signed(values[2], sign))
    put(array, entries[3], signed(values[3], sign))


@inline
def _factor(a: Array, start: int, size: int, relative_floor: float) -> None:
    """From the lower triangle of A = L L^H to L, with the reciprocals of its diagonal and zeros above."""
    for j in range(size):
        row = start + j * size
        diagonal = get(a, row + j).re
        pivot = maximum(diagonal - real_dot(a, row, a, row, j), fma(abs(diagonal), relative_floor, _LEAST_PIVOT))
        reciprocal = 1 / sqrt(pivot)
        put(a, row + j, Complex(reciprocal, every_lane(a, 0)))
        for i in range(j + 1, size, 4):
            known = four_dots(a, four_rows(start + i * size, size, size - i), 1, a, row, 1, -1, j)
            for r in range(4):
                if i + r < size:
                    entry = get(a, start + (i + r) * size + j)
                    entry = Complex(entry.re - known[r].re, entry.im - known[r].im)
                    put(a, start + (i + r) * size + j, scaled(entry, reciprocal))
                    put(a, row + i + r, zero(a))


@inline
def invert_factor(a: Array, start: int, size: int, relative_floor: float, first_row: int) -> None:
    """Replaces A = L L^H, given by its lower triangle, with L^-1. Only the rows from `first_row` on are finished.

    Pivots are kept above `relative_floor` times their diagonal entry, so a singular A stays finite.
    """
    _factor(a, start, size, relative_floor)
    for j in range(size - 2, -1, -1):
        factor, top = -get(a, start + j * size + j).re, max(j + 1, first_row)
        # Upwards, as each row needs column j of L from the rows above it.
        for i in range(size - 1, top - 1, -4):
            rows = four_rows(start + i * size + j + 1, -size, i - top + 1)
            sums = four_dots(a, rows, 1, a, start + (j + 1) * size + j, size, 1, i - j)
            for r in range(4):
                put(a, rows[r] - 1, scaled(sums[r], factor))


@inline
def inverse_column(inverse: Array, count: int, k: int, column: Array) -> None:
    """A^-1 e_k, from what `invert_factor` made of A. It writes up to three entries more."""
    for i in range(0, count, 4):
        rows = four_rows(k * count + i, 1, count - i)
        sums = four_dots(inverse, rows, count, inverse, k * count + k, count, -1, count - k)
        put_four(column, (i, i + 1, i + 2, i + 3), sums, -1)
