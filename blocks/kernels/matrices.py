"""Stacks of small complex128 matrices, one to a lane: products, whitening and eigenvectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array, aligned
from .compiler import INTEGER, inline, kernel, reads, writes
from .emitter import REGISTER_BYTES
from .lanes import (
    Complex,
    conj,
    every_lane,
    four_dots,
    four_rows,
    get,
    invert_factor,
    mac,
    power,
    put,
    put_four,
    real_dot,
    scaled,
)
from .vector import any_greater, fma, if_greater, sqrt

LANES = REGISTER_BYTES // 8
_MOST_SWEEPS = 30


@kernel(reads(np.float64, 5), INTEGER, reads(np.float64, 5), INTEGER, writes(np.float64, 5))
def _multiply(a: Array, a_adjoint: int, b: Array, b_adjoint: int, out: Array) -> None:
    groups, rows, columns = out.shape[:3]
    inner = a.shape[1] if a_adjoint else a.shape[2]
    a_row, a_inner = (1, rows) if a_adjoint else (inner, 1)
    b_inner, b_column = (1, inner) if b_adjoint else (columns, 1)
    # conj(a) b = conj(a conj(b)), so one factor's sign serves all four cases.
    b_sign = every_lane(out, -1 if a_adjoint != b_adjoint else 1)
    out_sign = every_lane(out, -1 if a_adjoint else 1)
    for group in range(groups):
        for i in range(0, rows, 4):
            starts = four_rows(group * rows * inner + i * a_row, a_row, rows - i)
            for j in range(columns):
                sums = four_dots(a, starts, a_inner, b, group * inner * columns + j * b_column, b_inner, b_sign, inner)
                put_four(out, four_rows((group * rows + i) * columns + j, columns, rows - i), sums, out_sign)


@kernel(reads(np.float64, 5), writes(np.float64, 5))
def _whitener(a: Array, out: Array) -> None:
    groups, size = a.shape[:2]
    for group in range(groups):
        start = group * size * size
        for entry in range(start, start + size * size):
            put(out, entry, get(a, entry))
        invert_factor(out, start, size, 1e-15, 0)


@inline
def _rotate_columns(a: Array, start: int, size: int, p: int, q: int, cosine: Any, sine: Complex) -> None:
    for row in range(start, start + size * size, size):
        x, y = get(a, row + p), get(a, row + q)
        put(a, row + p, mac(scaled(x, cosine), Complex(-sine.re, sine.im), y))
        put(a, row + q, mac(scaled(y, cosine), sine, x))


@inline
def _annihilate(a: Array, vectors: Array, start: int, size: int, p: int, q: int, negligible: Any) -> None:
    """One Jacobi rotation, which zeroes a[p, q]. Lanes where that is negligible stay exactly as they are."""
    row_p, row_q = start + p * size, start + q * size
    entry, first, second = get(a, row_p + q), get(a, row_p + p).re, get(a, row_q + q).re
    turns = if_greater(power(entry), negligible, 1, 0)
    kept, entry = scaled(entry, 1 - turns), scaled(entry, turns)
    gap = (second - first) * 0.5
    ratio = if_greater(0, gap, -1, 1) / (abs(gap) + sqrt(fma(gap, gap, power(entry))) + 1e-150)
    shift = power(entry) * ratio
    cosine = 1 / sqrt(fma(shift, ratio, 1))
    sine = scaled(entry, cosine * ratio)
    _rotate_columns(a, start, size, p, q, cosine, sine)
    _rotate_columns(vectors, start, size, p, q, cosine, sine)
    for k in range(size):
        put(a, row_p + k, conj(get(a, start + k * size + p)))
        put(a, row_q + k, conj(get(a, start + k * size + q)))
    put(a, row_p + p, Complex(first - shift, every_lane(a, 0)))
    put(a, row_q + q, Complex(second + shift, every_lane(a, 0)))
    put(a, row_p + q, kept)
    put(a, row_q + p, conj(kept))


@kernel(writes(np.float64, 5), writes(np.float64, 5))
def _diagonalise(a: Array, vectors: Array) -> None:
    groups, size = a.shape[:2]
    for group in range(groups):
        start = group * size * size
        # Rotations copy columns to rows, which must change nothing in a lane that does not turn.
        for p in range(size):
            for q in range(p):
                put(a, start + q * size + p, conj(get(a, start + p * size + q)))
        negligible = real_dot(a, start, a, start, size * size) * 1e-24
        for _ in range(_MOST_SWEEPS):
            rotated = False
            for p in range(size):
                for q in range(p + 1, size):
                    if any_greater(power(get(a, start + p * size + q)), negligible):
                        _annihilate(a, vectors, start, size, p, q, negligible)
                        rotated = True
            if not rotated:
                break


KERNELS = (_multiply, _whitener, _diagonalise)


class Stack:
    """Matrices of one shape. `data` is [group, row, column, re or im, lane].

    Real values with one row for each matrix, such as eigenvalues, are [group, column, lane].
    """

    __slots__ = ("adjoint", "count", "data")

    def __init__(self, data: Array, count: int, adjoint: bool = False) -> None:
        self.data, self.count, self.adjoint = data, count, adjoint

    @classmethod
    def of(cls, matrices: Array) -> Stack:
        """From [matrix, row, column]. Spare lanes repeat the last matrix."""
        count, rows, columns = matrices.shape
        if count % LANES:
            matrices = matrices[np.minimum(np.arange(count + -count % LANES), count - 1)]
        parts = np.ascontiguousarray(matrices, np.complex128).view(np.float64).reshape(-1, LANES, rows, columns, 2)
        return cls(_copy(parts.transpose(0, 2, 3, 4, 1)), count)

    def array(self) -> Array:
        parts = np.ascontiguousarray(self._plain().transpose(0, 4, 1, 2, 3))
        return parts.view(np.complex128).reshape(-1, *self.shape)[: self.count]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.data.shape[1:3]
        return (columns, rows) if self.adjoint else (rows, columns)

    @property
    def H(self) -> Stack:
        return Stack(self.data, self.count, not self.adjoint)

    def _plain(self) -> Array:
        return self.data.swapaxes(1, 2) * [[1.0], [-1.0]] if self.adjoint else self.data

    def _empty(self, rows: int, columns: int) -> Array:
        return aligned((len(self.data), rows, columns, 2, LANES), np.float64)

    def _square(self) -> Array:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"a square matrix is needed, not {self.shape}")
        return np.ascontiguousarray(self._plain())

    def __getitem__(self, place: tuple[slice, slice]) -> Stack:
        return Stack(_copy(self._plain()[:, place[0], place[1]]), self.count)

    def __setitem__(self, place: tuple[slice, slice], other: Stack) -> None:
        if self.adjoint:
            raise ValueError("an adjoint is a view and cannot be written to")
        self.data[:, place[0], place[1]] = other._plain()

    def __add__(self, other: Stack) -> Stack:
        return Stack(np.add(self._plain(), other._plain(), out=self._empty(*self.shape)), self.count)

    def __sub__(self, other: Stack) -> Stack:
        return Stack(np.subtract(self._plain(), other._plain(), out=self._empty(*self.shape)), self.count)

    def __mul__(self, factor: float) -> Stack:
        return Stack(np.multiply(self._plain(), factor, out=self._empty(*self.shape)), self.count)

    def __matmul__(self, other: Stack) -> Stack:
        (rows, inner), (other_inner, columns) = self.shape, other.shape
        if inner != other_inner or self.count != other.count:
            raise ValueError(f"cannot multiply {self.count} of {self.shape} by {other.count} of {other.shape}")
        out = self._empty(rows, columns)
        _multiply(self.data, int(self.adjoint), other.data, int(other.adjoint), out)
        return Stack(out, self.count)

    def times_diagonal(self, values: Array) -> Stack:
        return Stack(np.multiply(self._plain(), values[:, None, :, None], out=self._empty(*self.shape)), self.count)

    def whitener(self) -> Stack:
        """The lower-triangular F with F A F^H = I, for positive definite A. Then A^-1 = F^H F."""
        out = self._empty(*self.shape)
        _whitener(self._square(), out)
        return Stack(out, self.count)

    def eigh(self, guess: Stack | None = None) -> tuple[Array, Stack]:
        """Eigenvalues, unsorted, and eigenvectors of Hermitian matrices. A unitary `guess` saves sweeps."""
        if guess is None:
            matrices, vectors = _copy(self._square()), self._empty(*self.shape)
            vectors[:] = np.eye(self.shape[0])[:, :, None, None] * [[1.0], [0.0]]
        else:
            matrices, vectors = (guess.H @ self @ guess).data, _copy(guess._square())
        _diagonalise(matrices, vectors)
        return matrices[:, :, :, 0].diagonal(axis1=1, axis2=2).swapaxes(1, 2), Stack(vectors, self.count)


def whitener(positive_definite: Array) -> Array:
    """`Stack.whitener` for plain matrices [matrix, row, column]."""
    return Stack.of(positive_definite).whitener().array()


def _copy(array: Array) -> Array:
    out = aligned(array.shape, np.float64)
    out[:] = array
    return out
