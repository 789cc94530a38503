"""The best weights for the estimates that a user's radios have made alone, with one coherence block in each lane.

Radio l's unbiased estimate has an error of variance Γ[l, l], and holds user j's symbol c[l, j] times. So
Γ[l, m] = Σ c[l, j] conj(c[m, j]) over the other users that both serve, and w = Γ⁻¹ 1 / (1ᵀ Γ⁻¹ 1).
"""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, aligned, require_shape
from .by_block import LANES, into_lanes, out_of_lanes
from .compiler import INTEGER, kernel, reads, writes
from .lanes import (
    Complex,
    conj,
    every_lane,
    four_dots,
    four_rows,
    get,
    invert_factor,
    mac,
    put,
    put_four,
    real_dot,
    scaled,
    zero,
)
from .vector import if_greater, load_register, sqrt, store

_DIAGONAL = 1 + 1e-5  # above rounding, for when one interferer fills the errors of two radios


@kernel(
    reads(np.float32, 2), reads(np.float32, 2), reads(np.int64, 2), reads(np.int64, 1), reads(np.int64, 2),
    writes(np.float32, 2), writes(np.float32, 2), writes(np.float32, 2),
)  # fmt: skip
def _weigh(
    couplings: Array, variances: Array, pairs: Array, ends: Array, terms: Array, scratch: Array, weights: Array,
    errors: Array,
) -> None:  # fmt: skip
    given, variance, matrix, roots, half = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    weight_lanes, error_lanes = scratch[5], scratch[6]
    for first in range(0, len(weights), LANES):
        into_lanes(couplings, first, given)
        into_lanes(variances, first, variance)
        term = entry = 0
        for user in range(len(pairs)):
            size = pairs[user, 0]
            for i in range(size):
                own = load_register(variance, pairs[user, 1 + i] * LANES)
                root = if_greater(own, 0, 1 / sqrt(own), 0)
                put(roots, i, Complex(root, every_lane(roots, 0)))
                put(matrix, i * size + i, Complex(every_lane(roots, _DIAGONAL), every_lane(roots, 0)))
                for j in range(i):
                    total = zero(matrix)
                    while term < ends[entry]:
                        total = mac(total, get(given, terms[term, 0]), conj(get(given, terms[term, 1])))
                        term += 1
                    put(matrix, i * size + j, scaled(total, root * get(roots, j).re))
                    entry += 1
            invert_factor(matrix, 0, size, 1e-6, 0)
            for i in range(size):
                total = zero(half)
                for j in range(i + 1):
                    total = mac(total, get(matrix, i * size + j), get(roots, j))
                put(half, i, total)
            sinr = real_dot(half, 0, half, 0, size)
            store(error_lanes, user * LANES, if_greater(sinr, 0, 1 / sinr, np.inf))
            for j in range(size):
                total = zero(half)
                for i in range(j, size):
                    total = mac(total, conj(get(matrix, i * size + j)), get(half, i))
                w = scaled(total, get(roots, j).re / sinr)
                put(
                    weight_lanes,
                    pairs[user, 1 + j],
                    Complex(if_greater(sinr, 0, w.re, 0), if_greater(sinr, 0, w.im, 0)),
                )
        out_of_lanes(weight_lanes, weights, first)
        out_of_lanes(error_lanes, errors, first)


@kernel(
    reads(np.float32, 2), reads(np.float32, 2), INTEGER, reads(np.int64, 1), writes(np.float32, 2),
    writes(np.float32, 2),
)  # fmt: skip
def _couple(channels: Array, combiners: Array, antennas: int, starts: Array, scratch: Array, out: Array) -> None:
    heard, weights, found = scratch[0], scratch[1], scratch[2]
    pitch = combiners.shape[1] // (2 * antennas)
    for first in range(0, len(out), LANES):
        into_lanes(channels, first, heard)
        into_lanes(combiners, first, weights)
        entry = 0
        for radio in range(len(starts) - 1):
            start, count = starts[radio], starts[radio + 1] - starts[radio]
            for j in range(0, count, 4):
                rows = four_rows((start + j) * antennas, antennas, count - j)
                for k in range(count):
                    sums = four_dots(heard, rows, 1, weights, start + k, pitch, -1, antennas)
                    put_four(found, four_rows(entry + j * count + k, count, count - j), sums, 1)
            entry += count * count
        out_of_lanes(found, out, first)


KERNELS = (_weigh, _couple)


def couplings(channels: Array, combiners: Array, starts: Array) -> Array:
    """Each radio's c[j, k] = w_kᴴ h_j in turn, as [block, entry]. Its pairs lie between two of the `starts`.

    `channels` is [block, pair, antenna], and `combiners` is [block, antenna, pair], perhaps with spare pairs.
    """
    (blocks, pairs, antennas), counts = channels.shape, np.diff(starts)
    require_shape("the combiners", combiners, blocks, antennas, max(pairs, combiners.shape[2]))
    if starts[0] or starts[-1] != pairs or counts.min() < 0:
        raise ValueError(f"the radios' starts do not share out {pairs} pairs")
    out = np.empty((blocks, counts @ counts), np.complex64)
    scratch = aligned((3, 2 * LANES * (max(combiners[0].size, out.shape[1]) + LANES)), np.float32)
    flat = (each.reshape(blocks, -1).view(np.float32) for each in (channels, combiners))
    _couple(*flat, antennas, starts, scratch, out.view(np.float32))
    return out


class ClusterWeights:
    """For fixed lists of each radio's users. Radio-user pairs are numbered in that order. It serves one thread."""

    def __init__(self, served: Sequence[Sequence[int]], users: int) -> None:
        counts = np.array([len(each) for each in served], np.int64)
        starts, squares = np.cumsum(counts) - counts, np.cumsum(counts**2) - counts**2
        rows = np.full((len(served), users), -1)
        for radio, own in enumerate(served):
            rows[radio, list(own)] = np.arange(len(own))
        self._pairs = np.zeros((users, 1 + (rows >= 0).sum(axis=0).max(initial=0)), np.int64)  # their count first
        sizes, terms = [], []
        for user in range(users):
            radios = np.flatnonzero(rows[:, user] >= 0)
            self._pairs[user, : 1 + len(radios)] = len(radios), *(starts[radios] + rows[radios, user])
            others = (rows[radios] >= 0) & (np.arange(users) != user)
            places = squares[radios, None] + rows[radios] * counts[radios, None] + rows[radios, user, None]
            later, earlier = np.tril_indices(len(radios), -1)
            entry, other = np.nonzero(others[later] & others[earlier])
            sizes.append(np.bincount(entry, minlength=len(later)))
            terms.append(np.stack([places[later[entry], other], places[earlier[entry], other]], axis=1))
        self._ends, self._terms = np.cumsum(np.concatenate(sizes)), np.concatenate(terms)
        self._entries, self._count = int(counts @ counts), int(counts.sum())
        self._scratch = aligned((7, 2 * LANES * (max(self._entries, self._pairs.shape[1] ** 2, users) + LANES)), "f4")

    def __call__(self, couplings: Array, variances: Array) -> tuple[Array, Array]:
        """w [block, pair], and the variance [block, user] of wᴴ x, which is infinite where no radio knows anything.

        `couplings` [block, entry] has each radio's c[interferer, user] in turn, and `variances` is [block, pair].
        """
        blocks = len(couplings)
        require_shape("the couplings", couplings, blocks, self._entries)
        require_shape("the variances", variances, blocks, self._count)
        weights, errors = np.empty((blocks, self._count), np.complex64), np.empty((blocks, len(self._pairs)), "f4")
        _weigh(
            np.ascontiguousarray(couplings, np.complex64).view(np.float32), np.ascontiguousarray(variances, np.float32),
            self._pairs, self._ends, self._terms, self._scratch, weights.view(np.float32), errors,
        )  # fmt: skip
        return weights, errors
