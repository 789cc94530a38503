"""Log-likelihood ratios of the bits of a square constellation, whose I and Q are independent."""

import math
from typing import Any

import numpy as np

from .arrays import Array, aligned, require_shape
from .compiler import INTEGER, REAL, inline, kernel, reads, writes
from .vector import ROUNDER, fma, if_greater, load, maximum, store, swap_parts, to_float, view

LARGEST_LIMIT = 64.0
_LEAST_EXPONENT = -80.0  # its exponential is a normal float, and is lost beside that of the largest limit
_LEAST_VARIANCE = 1e-30
_LARGEST_ESTIMATE = 1e30

_LN_2 = math.log(2)
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3F800000, 0x3F3504F3
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(6, -1, -1))

# Each step goes over a run of samples, whose work overlaps in the processor. A row of scratch has a vector for each.
_RUN = 8
_ROW = 8 * _RUN
_ESTIMATES, _WEIGHTS, _BEST, _LABELS = range(0, 4 * _ROW, _ROW)


@inline
def _exp(x: Any) -> Any:
    rounded = fma(x, 1 / _LN_2, ROUNDER)
    rest = fma(rounded - ROUNDER, -_LN_2, x)
    series = fma(rest, _EXP_SERIES[0], _EXP_SERIES[1])
    for coefficient in _EXP_SERIES[2:]:
        series = fma(series, rest, coefficient)
    return series * view((view(rounded, np.uint32) << 23) + _BITS_OF_ONE, np.float32)


@inline
def _log(x: Any) -> Any:
    bits = view(x, np.uint32)
    exponent = ((bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> 23) - 127
    near_one = view(bits - (exponent << 23), np.float32)
    s = (near_one - 1) / (near_one + 1)
    square = s * s
    return fma(to_float(exponent), _LN_2, s * fma(fma(fma(square, 2 / 7, 2 / 5), square, 2 / 3), square, 2))


@inline
def _clip(x: Any, limit: Any) -> Any:
    return maximum(if_greater(x, limit, limit, x), -limit)


@inline
def _start_run(symbols: Array, start: int, run: int, count: int, weight: Any, levels: Array, work: Array) -> None:
    """Fills the rows of the estimates, their weights, and the score of the nearest level."""
    for sample in range(run):
        estimates = load(symbols, start + sample * symbols.shape[2], count)
        finite = if_greater(np.inf, abs(estimates), 1, 0)
        finite *= swap_parts(finite)
        y = if_greater(finite, 0, _clip(estimates, np.float32(_LARGEST_ESTIMATE)), 0)
        store(work, _ESTIMATES + 8 * sample, y)
        store(work, _WEIGHTS + 8 * sample, weight * finite)
        best = _score(y, levels[0])
        for label in range(1, len(levels)):
            best = maximum(_score(y, levels[label]), best)
        store(work, _BEST + 8 * sample, best)


@inline
def _score(y: Any, level: Any) -> Any:
    """-(y - level)² without its term in y², which all levels share and which would drown the rest."""
    return fma(y, level + level, -level * level)


@inline
def _score_levels(run: int, levels: Array, exact: int, work: Array) -> None:
    """Each level's likelihood over that of the likeliest, or its logarithm unless `exact`."""
    for label in range(len(levels)):
        level, row = levels[label], _LABELS + label * _ROW
        for at in range(0, 8 * run, 8):
            behind = _score(load(work, _ESTIMATES + at), level) - load(work, _BEST + at)
            store(work, row + at, maximum(behind * load(work, _WEIGHTS + at), _LEAST_EXPONENT))
    if exact:
        for label in range(len(levels)):
            row = _LABELS + label * _ROW
            for at in range(row, row + 8 * run, 8):
                store(work, at, _exp(load(work, at)))


@inline
def _either(a: Any, b: Any, exact: int) -> Any:
    return a + b if exact else maximum(a, b)


@inline
def _highest_bit(work: Array, at: int, half: int, exact: int) -> Any:
    """Its ratio, from the 2 × `half` rows of labels at `at`. The rows after them get the labels without that bit.

    They are not merged in place, as a maximum in place compiles to a masked store, which is slow on AMD.
    """
    zeros, ones = load(work, at), load(work, at + half * _ROW)
    store(work, at + 2 * half * _ROW, _either(zeros, ones, exact))
    for label in range(1, half):
        zero, one = load(work, at + label * _ROW), load(work, at + (half + label) * _ROW)
        store(work, at + (2 * half + label) * _ROW, _either(zero, one, exact))
        zeros, ones = _either(zeros, zero, exact), _either(ones, one, exact)
    return _log(zeros / ones) if exact else zeros - ones


@kernel(
    reads(np.complex64, 3), reads(np.float32, 2), reads(np.float32, 1), INTEGER, REAL, writes(np.complex64, 1),
    writes(np.uint64, 2), writes(np.complex64, 2), writes(np.uint64, 3),
)  # fmt: skip
def _demap(
    symbols: Array, variance: Array, levels: Array, exact: int, limit: float, work: Array, staged_pairs: Array,
    staged: Array, out: Array,
) -> None:  # fmt: skip
    """Users across the vector. The ratios of a bit of I and of one of Q move to `out` as a pair, in 64 bits."""
    blocks, length, users = symbols.shape
    pairs = out.shape[2] // length
    for block in range(blocks):
        for first in range(0, users, 8):
            count = min(users - first, 8)
            for lane in range(count):
                work[lane] = complex(variance[block, first + lane], variance[block, first + lane])
            variances = load(work, 0, count)
            weight = if_greater(np.inf, variances, 1 / maximum(variances, _LEAST_VARIANCE), 0)
            for sample in range(0, length, _RUN):
                run = min(length - sample, _RUN)
                _start_run(symbols, (block * length + sample) * users + first, run, count, weight, levels, work)
                _score_levels(run, levels, exact, work)
                for pair in range(pairs):
                    half = len(levels) >> (pair + 1)
                    rows = _LABELS + (2 * len(levels) - 4 * half) * _ROW
                    for i in range(run):
                        ratio = _highest_bit(work, rows + 8 * i, half, exact)
                        store(staged, 8 * (i * pairs + pair), _clip(ratio, np.float32(limit)))
                for lane in range(count):
                    written = out[block, first + lane, sample * pairs :]
                    for place in range(run * pairs):
                        written[place] = staged_pairs[place, lane]


KERNELS = (_demap,)


def log_likelihood_ratios(symbols: Array, variance: Array, levels: Array, exact: bool, limit: float) -> Array:
    """ln(P(0) / P(1)) as float32 [block, user, sample × bits], from [block, sample, user] and [block, user].

    `levels` are those of one axis, indexed by its bits with the first as the highest; a symbol's bits alternate
    between I and Q. Ratios are clipped to ±`limit`, and are zero where the estimate or the variance is not finite.
    """
    blocks, length, users = symbols.shape
    require_shape("variance", variance, blocks, users)
    pairs = len(levels).bit_length() - 1
    if pairs < 1 or len(levels) != 2**pairs:
        raise ValueError(f"{len(levels)} levels do not stand for a whole number of bits")
    if not 0 < limit <= LARGEST_LIMIT:
        raise ValueError(f"the limit is {limit}, where one above 0 and up to {LARGEST_LIMIT} is needed")
    work, staged = aligned((_LABELS + 2 * len(levels) * _ROW,), np.complex64), aligned((_RUN * pairs, 8), np.complex64)
    out = np.empty((blocks, users, length * pairs), np.uint64)
    _demap(symbols, variance, levels, int(exact), float(limit), work, staged.view(np.uint64), staged, out)
    return out.view(np.float32)
