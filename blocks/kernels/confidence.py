"""Each block's error variance, from how far its estimates lie from the constellation and from a prediction."""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import INTEGER, REAL, inline, kernel, reads, writes
from .vector import ROUNDER, broadcast, fma, if_greater, load, store

# The table's rows are the mean squared distance, in squared steps between points, and its columns are the prediction
# over that distance. Both axes cut each octave into equal parts, so a float's leading bits are its index.
_ROW_BITS, _ROW_OCTAVES = 4, (-10, 12)
_COLUMN_BITS, _COLUMN_OCTAVES = 1, (-6, 12)
_FRACTION_BITS, _EXPONENT_OF_ONE = 23, 127

LEAST_DISTANCE = 1e-12  # about what rounding to single precision leaves


def _axis(bits: int, octaves: tuple[int, int], within: float) -> Array:
    return np.outer(2.0 ** np.arange(*octaves), 1 + (np.arange(2**bits) + within) / 2**bits).ravel()


DISTANCES = _axis(_ROW_BITS, _ROW_OCTAVES, 0.5)  # the middle of each row
RATIOS = _axis(_COLUMN_BITS, _COLUMN_OCTAVES, 0)  # between which the columns are interpolated


@inline
def _place(value: float, bits: int, lowest_octave: int, count: int) -> tuple[int, float]:
    """The cell that holds a value, of `count` on an axis, and how far into it the value lies."""
    rest = _FRACTION_BITS - bits
    place = int(np.float32(value).view(np.int32)) - ((_EXPONENT_OF_ONE + lowest_octave) << _FRACTION_BITS)
    place = min(max(place, 0), (count << rest) - 1)
    return place >> rest, (place & ((1 << rest) - 1)) / (1 << rest)


@inline
def _distance(estimates: Any, per_step: np.float32, outermost: np.float32) -> Any:
    place = fma(abs(estimates), per_step, -0.5)
    nearest = place + ROUNDER
    return place - (if_greater(outermost, nearest, nearest, outermost) - ROUNDER)


@inline
def _sum_of_squares(
    symbols: Array, start: int, count: int, triples: int, per_step: np.float32, outermost: np.float32
) -> Any:
    length, users = symbols.shape[1:]
    total = spoilt = broadcast(symbols, 0)
    for triple in range(triples):
        at = start + 3 * triple * users
        distance = _distance(load(symbols, at, count), per_step, outermost)
        total = fma(distance, distance, total)
        # A sample that is not measured still turns the sum into NaN unless it is finite.
        spoilt = fma(load(symbols, at + users, count) + load(symbols, at + 2 * users, count), 0, spoilt)
    for sample in range(3 * triples, length):
        distance = _distance(load(symbols, start + sample * users, count), per_step, outermost)
        total = fma(distance, distance, total)
    return total + spoilt


@kernel(
    reads(np.complex64, 3), reads(np.float32, 2), INTEGER, REAL, INTEGER, reads(np.float32, 2),
    writes(np.complex64, 1), writes(np.float32, 2),
)  # fmt: skip
def error_variance(
    symbols: Array, predicted: Array, triples: int, step: float, side: int, table: Array, sums: Array, out: Array
) -> None:
    """Measures the first sample of a block's first `triples` triples, and every sample after them.

    `sums` is scratch for the users, in whole vectors.
    """
    blocks, length, users = symbols.shape
    per_step, outermost = np.float32(1 / step), np.float32(ROUNDER + side // 2 - 1)
    per_sample = 1 / (length - 2 * triples)
    for block in range(blocks):
        for user in range(0, users, 8):
            start = block * length * users + user
            if user + 8 <= users:  # a constant count compiles to loads without masks
                store(sums, user, _sum_of_squares(symbols, start, 8, triples, per_step, outermost))
            else:
                store(sums, user, _sum_of_squares(symbols, start, users - user, triples, per_step, outermost))
        for user in range(users):
            mean = (sums[user].real + sums[user].imag) * per_sample + LEAST_DISTANCE
            measured, prediction = mean * step * step, predicted[block, user]
            row, _ = _place(mean, _ROW_BITS, _ROW_OCTAVES[0], table.shape[0])
            column, part = _place(prediction / measured, _COLUMN_BITS, _COLUMN_OCTAVES[0], table.shape[1] - 1)
            factor = table[row, column] + part * (table[row, column + 1] - table[row, column])
            out[block, user] = measured * factor if measured < np.inf and prediction < np.inf else np.inf


KERNELS = (error_variance,)
