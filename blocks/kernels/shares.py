"""The radios' shares in a combiner, with one coherence block in each lane."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Array, aligned, require_range, require_shape
from .by_block import LANES, into_lanes, out_of_lanes
from .compiler import INTEGER, kernel, reads, writes
from .lanes import Complex, every_lane, get, inverse_column, invert_factor, mac, put, real_dot, scaled, signed, zero
from .vector import if_greater, maximum


@kernel(
    reads(np.float32, 2), reads(np.float32, 2), reads(np.int64, 3), INTEGER, writes(np.float32, 2),
    writes(np.float32, 2),
)  # fmt: skip
def _products(a: Array, b: Array, table: Array, sign: int, scratch: Array, out: Array) -> None:
    left, right, sums = scratch[0], scratch[1], scratch[2]
    signs = every_lane(out, sign)
    for first in range(0, len(out), LANES):
        into_lanes(a, first, left)
        into_lanes(b, first, right)
        for entry in range(len(table)):
            total = zero(sums)
            for term in range(table.shape[1]):
                total = mac(total, signed(get(left, table[entry, term, 0]), signs), get(right, table[entry, term, 1]))
            put(sums, entry, total)
        out_of_lanes(sums, out, first)


@kernel(
    reads(np.float32, 2), reads(np.int64, 2), reads(np.int64, 2), reads(np.int64, 2), writes(np.float32, 2),
    writes(np.float32, 2),
)  # fmt: skip
def _solve(parts: Array, systems: Array, terms: Array, picks: Array, scratch: Array, out: Array) -> None:
    given, matrix, column, results, own_column = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for first in range(0, len(out), LANES):
        into_lanes(parts, first, given)
        term = pick = 0
        for system in range(len(systems)):
            size, own = systems[system, 0], systems[system, 1]
            for entry in range(size * size):
                put(matrix, entry, zero(out))
            while term < len(terms) and terms[term, 0] == system:
                x, y = get(matrix, terms[term, 1]), get(given, terms[term, 2])
                put(matrix, terms[term, 1], Complex(x.re + y.re, x.im + y.im))
                term += 1
            for row in range(size):
                kept = get(matrix, max(row, own) * size + min(row, own))
                put(own_column, row, signed(kept, every_lane(out, -1 if row < own else 1)))
            for entry in range(0, size * size, size + 1):
                put(matrix, entry, Complex(get(matrix, entry).re + 1, every_lane(out, 0)))
            invert_factor(matrix, 0, size, 1e-6, own)
            inverse_column(matrix, size, own, column)
            scale = 1 / get(column, own).re
            for entry in range(size):
                put(column, entry, scaled(get(column, entry), scale))
            # Subtracting 1 would lose a small SINR, and the product with S a large one among strong users.
            sinr = if_greater(scale, 1.1, scale - 1, maximum(real_dot(column, 0, own_column, 0, size), 0))
            put(column, size, Complex(sinr, every_lane(out, 0)))
            while pick < len(picks) and picks[pick, 0] == system:
                put(results, picks[pick, 1], get(column, picks[pick, 2]))
                pick += 1
        out_of_lanes(results, out, first)


KERNELS = (_products, _solve)


def _floats(values: Array) -> Array:
    return np.ascontiguousarray(values, np.complex64).reshape(len(values), -1).view(np.float32)


def _scratch(rows: int, entries: int) -> Array:
    return aligned((rows, 2 * LANES * (entries + LANES)), np.float32)


class Products:
    """out[block, e] = Σ a[block, i] b[block, j] over the pairs (i, j) in table[e].

    The other axes of a and b count as one. With `conjugate`, a is conjugated. An instance serves one thread.
    """

    def __init__(self, table: Array, conjugate: bool) -> None:
        self._table, self._sign = np.ascontiguousarray(table, np.int64), -1 if conjugate else 1
        require_range("the products' table", self._table, 0, 2**31)
        self._least = (self._table.max(axis=(0, 1)) + 1).tolist()
        self._scratch = _scratch(3, 0)

    def __call__(self, a: Array, b: Array) -> Array:
        a, b, entries = _floats(a), _floats(b), len(self._table)
        if len(a) != len(b) or a.shape[1] < 2 * self._least[0] or b.shape[1] < 2 * self._least[1]:
            raise ValueError(f"factors of shapes {a.shape} and {b.shape} do not fit the table")
        if 2 * LANES * ((most := max(a.shape[1] // 2, b.shape[1] // 2, entries)) + LANES) > self._scratch.shape[1]:
            self._scratch = _scratch(3, most)
        out = np.empty((len(a), entries), np.complex64)
        _products(a, b, self._table, self._sign, self._scratch, out.view(np.float32))
        return out


def gram_products(users: int, antennas: int) -> Products:
    """From channels A [block, user, antenna], given twice, to the lower triangle of Aᴴ A, row by row."""
    return Products(np.stack(np.tril_indices(users), 1)[:, None] * antennas + np.arange(antennas)[:, None], True)


class System(NamedTuple):
    """One user's S: the sum of some radios' Gram matrices, each over the users that it serves."""

    user: int
    parts: Sequence[tuple[int, Sequence[int]]]  # for each radio: where its triangle starts, and its users, ascending
    outputs: Sequence[int]  # for each radio: where the solution at its users goes
    sinr_at: int


class Solver:
    """Solves (I + S) x = e for each system's own user, and gives x / x[user], and the SINR 1 / x[user] - 1."""

    def __init__(self, systems: Sequence[System], entries: int) -> None:
        sizes, terms, picks = [], [], []
        for number, system in enumerate(systems):
            everyone = np.unique(np.concatenate([users for _, users in system.parts]))
            sizes.append((len(everyone), everyone.tolist().index(system.user)))
            for (start, users), output in zip(system.parts, system.outputs, strict=True):
                places = np.searchsorted(everyone, users).tolist()
                lower = (row * len(everyone) + column for row in places for column in places if column <= row)
                terms += [(number, target, source) for source, target in enumerate(lower, start)]
                picks += [(number, target, place) for target, place in enumerate(places, output)]
            picks.append((number, system.sinr_at, len(everyone)))
        self._tables = [np.array(table, np.int64) for table in (sizes, terms, picks)]
        require_range("the Gram matrices' entries", self._tables[1][:, 2], 0, entries)
        if sorted(target for _, target, _ in picks) != list(range(len(picks))):
            raise ValueError("the systems' outputs overlap or leave gaps")
        self._entries = entries
        self._scratch = _scratch(5, max(entries, len(picks), max(size for size, _ in sizes) ** 2))

    def __call__(self, parts: Array) -> Array:
        require_shape("the Gram matrices", parts, len(parts), self._entries)
        out = np.empty((len(parts), len(self._tables[2])), np.complex64)
        _solve(_floats(parts), *self._tables, self._scratch, out.view(np.float32))
        return out
