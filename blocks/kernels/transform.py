"""A block's unitary inverse DFT, B[j] = Σ y[t] exp(2πi j t / T) / √T, summed up as its slots arrive.

With S slots of W subcarriers, t = s W + w and j = a + S b. Each slot adds its term to the S-point transforms along s.
After the last, these are turned by exp(2πi a w / T) and go through W-point transforms along w.

A short transform of n points sums its even and its odd inputs against a cosine and a sine. Those four real-weighted
sums give the outputs q and n − q, and for even n also n / 2 + q and n / 2 − q.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned, require_shape, round_up
from .butterflies import four_points, three_points
from .compiler import INTEGER, inline, kernel, reads, writes
from .lanes import every_lane
from .vector import add_turned, broadcast, fma, load, load_register, prefetch, register_width, store


def _turns(orders: int, points: int, period: int) -> Array:
    """exp(2πi q i / period) as a flat [q, i], with an even number of columns."""
    return np.exp(2j * np.pi * np.outer(np.arange(orders), np.arange(round_up(points, 2))) / period).ravel()


_USUAL_SLOTS, _USUAL_WIDTH = 14, 12  # a resource block of LTE and NR; with its sizes known, the loops unroll
_USUAL_TURNS = _turns(4, _USUAL_SLOTS, _USUAL_SLOTS).reshape(4, -1).astype(np.complex64)
_USUAL_PITCH = _USUAL_SLOTS * _USUAL_WIDTH + 1  # odd, so that the channels fall in different cache sets
_SIDE_BY_SIDE = 32  # channels


class _Tables(NamedTuple):
    slot_turns: Array
    width_turns: Array
    twiddles: Array  # [a, w]
    staged: Array  # one vector for each slot
    middle: Array  # [a, w] vectors
    partial: Array  # the sums of an open frame


@inline
def _even(points: int) -> int:
    return (points + 1) & -2


@inline
def _orders(points: int) -> int:
    return points // (2 if points % 2 else 4) + 1


@inline
def _add_terms(rows: Array, start: int, first: int, end: int, turns: Array, turn: int, sums: Any) -> Any:
    """Of the inputs from `first`, which is even, in pairs. Input i is the vector at start + 8 i."""
    even_cos, odd_cos, even_sin, odd_sin = sums
    for pair in range(first // 2, (end + 1) // 2):
        even, odd = load(rows, start + 16 * pair), load(rows, start + 16 * pair + 8)
        a, b = turns[np.uint64(turn + 2 * pair)], turns[np.uint64(turn + 2 * pair + 1)]
        even_cos, even_sin = fma(even, a.real, even_cos), fma(even, a.imag, even_sin)
        odd_cos, odd_sin = fma(odd, b.real, odd_cos), fma(odd, b.imag, odd_sin)
    return even_cos, odd_cos, even_sin, odd_sin


@inline
def _outputs(sums: Any) -> Any:
    even_cos, odd_cos, even_sin, odd_sin = sums
    cos, sin, far_cos, far_sin = even_cos + odd_cos, even_sin + odd_sin, even_cos - odd_cos, even_sin - odd_sin
    return (
        add_turned(cos, sin, 1),
        add_turned(cos, sin, -1),
        add_turned(far_cos, far_sin, 1),
        add_turned(far_cos, far_sin, -1),
    )


@inline
def _store_turned(t: _Tables, entry: int, lane: int, value: Any) -> None:
    turn = t.twiddles[np.uint64(entry)]
    store(t.middle, 8 * entry + lane, add_turned(value * turn.real, value, turn.imag))


@inline
def _along_slots(t: _Tables, first: int, end: int, slots: int, pitch: int, w: int, kept: int) -> None:
    zero = broadcast(t.staged, 0)
    for q in range(_orders(slots)):
        sums, at = (zero, zero, zero, zero), kept + 32 * q
        if first:
            sums = load(t.partial, at), load(t.partial, at + 8), load(t.partial, at + 16), load(t.partial, at + 24)
        if q:
            sums = _add_terms(t.staged, 0, first & -2, end, t.slot_turns, q * _even(slots), sums)
        else:
            for pair in range(first // 2, (end + 1) // 2):
                sums = sums[0] + load(t.staged, 16 * pair), sums[1] + load(t.staged, 16 * pair + 8), zero, zero
        if end < slots:
            for part in range(4):
                store(t.partial, at + 8 * part, sums[part])
            continue
        _store_order(t, q, slots, pitch, w, 0, sums)


@inline
def _store_order(t: _Tables, q: int, slots: int, pitch: int, w: int, lane: int, sums: Any) -> None:
    values, half = _outputs(sums), slots // 2
    _store_turned(t, q * pitch + w, lane, values[0])
    if q:
        _store_turned(t, (slots - q) * pitch + w, lane, values[1])
    if slots % 2 == 0 and 2 * q < half:
        _store_turned(t, (half + q) * pitch + w, lane, values[2])
        if q:
            _store_turned(t, (half - q) * pitch + w, lane, values[3])


@inline
def _seven_sums(iq: Array, at: int, step: int, parity: int) -> Any:
    """Every second one of 14 slots, against 1 and then the cosine and the sine of orders 1 to 3."""
    plain = cos_1 = sin_1 = cos_2 = sin_2 = cos_3 = sin_3 = every_lane(iq, 0)
    for pair in range(7):
        s = np.uint64(2 * pair + parity)
        x = load_register(iq, at + (2 * pair + parity) * step)
        plain += x
        cos_1, sin_1 = fma(x, _USUAL_TURNS[1, s].real, cos_1), fma(x, _USUAL_TURNS[1, s].imag, sin_1)
        cos_2, sin_2 = fma(x, _USUAL_TURNS[2, s].real, cos_2), fma(x, _USUAL_TURNS[2, s].imag, sin_2)
        cos_3, sin_3 = fma(x, _USUAL_TURNS[3, s].real, cos_3), fma(x, _USUAL_TURNS[3, s].imag, sin_3)
    return plain, cos_1, sin_1, cos_2, sin_2, cos_3, sin_3


@inline
def _along_usual_slots(t: _Tables, iq: Array, at: int, step: int, w: int, to: int) -> None:
    """The very sums of `_along_slots`, for a whole frame, with each sample read once and the turns as constants."""
    zero = every_lane(iq, 0)
    for lane in range(0, 8, register_width(iq)):
        even, odd = _seven_sums(iq, at + lane, step, 0), _seven_sums(iq, at + lane, step, 1)
        _store_order(t, 0, _USUAL_SLOTS, _USUAL_WIDTH, w, to + lane, (even[0], odd[0], zero, zero))
        _store_order(t, 1, _USUAL_SLOTS, _USUAL_WIDTH, w, to + lane, (even[1], odd[1], even[2], odd[2]))
        _store_order(t, 2, _USUAL_SLOTS, _USUAL_WIDTH, w, to + lane, (even[3], odd[3], even[4], odd[4]))
        _store_order(t, 3, _USUAL_SLOTS, _USUAL_WIDTH, w, to + lane, (even[5], odd[5], even[6], odd[6]))


@inline
def _along_subcarriers(t: _Tables, a: int, width: int, out: Array, at: int, step: int, count: int) -> None:
    zero, pitch, half = broadcast(out, 0), _even(width), width // 2
    for q in range(_orders(width)):
        sums = _add_terms(t.middle, 8 * a * pitch, 0, width, t.width_turns, q * pitch, (zero, zero, zero, zero))
        values = _outputs(sums)
        store(out, at + q * step, values[0], count)
        if q:
            store(out, at + (width - q) * step, values[1], count)
        if width % 2 == 0 and 2 * q < half:
            store(out, at + (half + q) * step, values[2], count)
            if q:
                store(out, at + (half - q) * step, values[3], count)


@inline
def _twelve_points(rows: Array, start: int, out: Array, at: int, step: int, count: int) -> None:
    """The same as 3 × 4 points, which needs no turns between: input 4 m + 3 n gives output 4 p + 9 q, modulo 12."""
    for lane in range(0, 8, register_width(rows)):
        a = _three_of(rows, start + lane, 0, 4, 8)
        b = _three_of(rows, start + lane, 3, 7, 11)
        c = _three_of(rows, start + lane, 6, 10, 2)
        d = _three_of(rows, start + lane, 9, 1, 5)
        _store_four(out, at + lane, step, count - lane, 0, four_points(a[0], b[0], c[0], d[0], 1))
        _store_four(out, at + lane, step, count - lane, 4, four_points(a[1], b[1], c[1], d[1], 1))
        _store_four(out, at + lane, step, count - lane, 8, four_points(a[2], b[2], c[2], d[2], 1))


@inline
def _three_of(rows: Array, start: int, a: int, b: int, c: int) -> Any:
    x, y, z = load_register(rows, start + 8 * a), load_register(rows, start + 8 * b), load_register(rows, start + 8 * c)
    return three_points(x, y, z, 1)


@inline
def _store_four(out: Array, at: int, step: int, count: int, first: int, values: Any) -> None:
    for q in range(4):
        store(out, at + (first + 9 * q) % 12 * step, values[q], count)


@inline
def _usual_blocks(t: _Tables, iq: Array, out: Array) -> None:
    """Reads each slot in memory order, which the processor prefetches better by itself than when asked."""
    frames, positions, bins, channels = out.shape
    run = _USUAL_WIDTH * channels
    for block in range(frames * positions):
        source = (block // positions * _USUAL_SLOTS * positions + block % positions) * run
        for left in range(0, channels, _SIDE_BY_SIDE):
            count = min(_SIDE_BY_SIDE, channels - left)
            for w in range(_USUAL_WIDTH):
                for c in range(0, count, 8):
                    _along_usual_slots(t, iq, source + w * channels + left + c, positions * run, w, c * _USUAL_PITCH)
            for a in range(_USUAL_SLOTS):
                for c in range(0, count, 8):
                    start, at = c * _USUAL_PITCH + 8 * _USUAL_WIDTH * a, (block * bins + a) * channels + left + c
                    _twelve_points(t.middle, start, out, at, _USUAL_SLOTS * channels, 8)


@inline
def _blocks(t: _Tables, iq: Array, first: int, end: int, slots: int, width: int, out: Array) -> None:
    frames, positions, _, channels = out.shape
    run = width * channels
    slot_step = positions * run
    for block in range(frames * positions):
        source = (block // positions * (end - first) - first) * slot_step + block % positions * run
        upcoming = source + run + ((block + 1) % positions == 0) * (end - first - 1) * slot_step
        target = block * slots * run
        for channel in range(0, channels, 8):
            count = channels - channel
            for w in range(width):
                line, at = channel * width + 8 * w, source + w * channels + channel
                for s in range(first, end):
                    prefetch(iq, upcoming + s * slot_step + line)
                    store(t.staged, 8 * s, load(iq, at + s * slot_step, count))
                kept = 4 * _orders(slots) * (block * ((channels + 7) & -8) * width + line)
                _along_slots(t, first, end, slots, _even(width), w, kept)
            for a in range(slots if end == slots else 0):
                at = target + a * channels + channel
                if width == 12:
                    _twelve_points(t.middle, 8 * 12 * a, out, at, slots * channels, count)
                else:
                    _along_subcarriers(t, a, width, out, at, slots * channels, count)


@kernel(
    reads(SAMPLE_TYPES, 1), INTEGER, INTEGER, INTEGER, INTEGER, reads(np.complex64, 2), writes(np.complex64, 1),
    writes(np.complex64, 1), writes(np.complex64, 1), writes(np.complex64, 4),
)  # fmt: skip
def _transform(
    iq: Array, first: int, end: int, slots: int, width: int, turns: Array, staged: Array, middle: Array,
    partial: Array, out: Array,
) -> None:  # fmt: skip
    """`iq` holds slots `first` to `end` of each frame."""
    t = _Tables(turns[0], turns[1], turns[2], staged, middle, partial)
    for s in range(_even(slots)):
        store(staged, 8 * s, broadcast(staged, 0))
    if (first, end, slots, width) == (0, _USUAL_SLOTS, _USUAL_SLOTS, _USUAL_WIDTH) and out.shape[3] % 8 == 0:
        _usual_blocks(t, iq, out)
    else:
        _blocks(t, iq, first, end, slots, width, out)


KERNELS = (_transform,)


class Transform:
    """For frames of `slots` slots that hold `positions` blocks, each `width` subcarriers wide."""

    def __init__(self, slots: int, width: int, positions: int, channels: int) -> None:
        self._slots, self._slot_shape = slots, (positions * width, channels)
        self._frame_shape = (positions, slots * width, channels)
        slot_orders, width_orders = _orders.py_func(slots), _orders.py_func(width)
        twiddles = _turns(slots, width, slots * width) / np.sqrt(slots * width)
        tables = _turns(slot_orders, slots, slots), _turns(width_orders, width, width), twiddles
        turns = np.array([np.resize(table, max(map(len, tables))) for table in tables], np.complex64)
        halfway = max(8 * len(twiddles), _SIDE_BY_SIDE * _USUAL_PITCH)
        sizes = 8 * round_up(slots, 2), halfway, 4 * slot_orders * positions * width * round_up(channels, 8)
        staged, middle, partial = (aligned((size,), np.complex64) for size in sizes)
        middle[:] = 0
        self._fixed = (slots, width, turns, staged, middle, partial)
        self._open = aligned((1, *self._frame_shape), np.complex64)

    def frames(self, samples: Array) -> Array:
        """Bins [frame, position, bin, channel] of whole frames."""
        self._check(samples, len(samples), self._slots)
        out = aligned((len(samples), *self._frame_shape), np.complex64)
        _transform(samples.reshape(-1), 0, self._slots, *self._fixed, out)
        return out

    def add(self, first: int, samples: Array) -> Array | None:
        """Takes a frame's next slots, from its slot `first`. After the last it returns what `frames` would."""
        end, out = first + len(samples), self._open
        self._check(samples, len(samples))
        if not 0 <= first < end <= self._slots:
            raise ValueError(f"slots {first} to {end - 1} are not in a frame of {self._slots}")
        _transform(samples.reshape(-1), first, end, *self._fixed, out)
        if end < self._slots:
            return None
        self._open = aligned(out.shape, np.complex64)
        return out

    def _check(self, samples: Array, *leading: int) -> None:
        require_shape("samples", samples, *leading, *self._slot_shape, *((2,) if samples.dtype == np.int16 else ()))
