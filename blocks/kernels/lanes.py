"""Complex arithmetic and Cholesky factors with one independent problem in each lane.

A lane array holds each complex entry as a vector of real parts, then a vector of imaginary parts.
`get` and `put` count such entries. Matrices are row-major.
"""

from typing import Any, NamedTuple

from .arrays import Array
from .compiler import inline
from .vector import broadcast, fma, load, maximum, sqrt, store, width

_LEAST_PIVOT = 1e-37  # a normal number in single precision too


class Complex(NamedTuple):
    re: Any
    im: Any


@inline
def get(array: Array, entry: int) -> Complex:
    at = 2 * entry * width(array)
    return Complex(load(array, at), load(array, at + width(array)))


@inline
def put(array: Array, entry: int, z: Complex) -> None:
    at = 2 * entry * width(array)
    store(array, at, z.re)
    store(array, at + width(array), z.im)


@inline
def constant(array: Array, number: Any) -> Complex:
    return Complex(broadcast(array, number.real), broadcast(array, number.imag))


@inline
def zero(array: Array) -> Complex:
    return Complex(broadcast(array, 0), broadcast(array, 0))


@inline
def conj(z: Complex) -> Complex:
    return Complex(z.re, -z.im)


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
def dot(a: Array, a_start: int, b: Array, b_start: int, count: int) -> Complex:
    """The sum of a[i] conj(b[i]), in four chains so that no multiply waits for the one before."""
    rr = ii = ir = ri = broadcast(a, 0)
    for i in range(count):
        x, y = get(a, a_start + i), get(b, b_start + i)
        rr, ii, ir, ri = fma(x.re, y.re, rr), fma(x.im, y.im, ii), fma(x.im, y.re, ir), fma(x.re, y.im, ri)
    return Complex(rr + ii, ir - ri)


@inline
def invert_factor(a: Array, start: int, size: int, relative_floor: float) -> None:
    """Replaces the lower triangle of A = L L^H with that of L^-1.

    Pivots are kept above `relative_floor` times their diagonal entry, so a singular A stays finite.
    """
    for i in range(size):
        row = start + i * size
        for j in range(i):
            other = start + j * size
            known, entry = dot(a, row, a, other, j), get(a, row + j)
            put(a, row + j, scaled(Complex(entry.re - known.re, entry.im - known.im), get(a, other + j).re))
        diagonal = get(a, row + i).re
        pivot = maximum(diagonal - dot(a, row, a, row, i).re, fma(abs(diagonal), relative_floor, _LEAST_PIVOT))
        put(a, row + i, Complex(1 / sqrt(pivot), broadcast(a, 0)))
    for i in range(size):
        row = start + i * size
        for j in range(i):
            total = zero(a)
            for k in range(j, i):
                total = mac(total, get(a, row + k), get(a, start + k * size + j))
            put(a, row + j, scaled(total, -get(a, row + i).re))
