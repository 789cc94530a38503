"""A block's unitary inverse DFT, B[j] = Σ y[t] exp(2πi j t / T) / √T, summed up as its slots arrive.

With S slots of W subcarriers, t = s W + w and j = a + S b. Each slot adds its term to the S-point transforms along s.
After the last, these are turned by exp(2πi a w / T) and go through W-point transforms along w.

A short transform of n points sums its even and its odd inputs against a cosine and a sine. Those four real-weighted
sums give the outputs q and n − q, and for even n also n / 2 + q and n / 2 − q.
"""

from typing import Any

import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned, require_shape, round_up
from .compiler import INTEGER, inline, kernel, reads, writes
from .vector import broadcast, conjugate, fma, load, prefetch, store, swap_parts


@inline
def _add_terms(rows: Array, start: int, first: int, end: int, turns: Array, q: int, sums: Any) -> Any:
    """Of the inputs from `first`, which is even, in pairs. Input i is the vector at start + 8 i."""
    even_cos, odd_cos, even_sin, odd_sin = sums
    for i in range(first, end, 2):
        even, odd = load(rows, start + 8 * i), load(rows, start + 8 * i + 8)
        a, b = turns[np.uint64(q), np.uint64(i)], turns[np.uint64(q), np.uint64(i + 1)]
        even_cos, even_sin = fma(even, a.real, even_cos), fma(even, a.imag, even_sin)
        odd_cos, odd_sin = fma(odd, b.real, odd_cos), fma(odd, b.imag, odd_sin)
    return even_cos, odd_cos, even_sin, odd_sin


@inline
def _outputs(sums: Any) -> Any:
    even_cos, odd_cos, even_sin, odd_sin = sums
    cos, sin = even_cos + odd_cos, conjugate(swap_parts(even_sin + odd_sin))
    mirrored_cos, mirrored_sin = even_cos - odd_cos, conjugate(swap_parts(even_sin - odd_sin))
    return cos - sin, cos + sin, mirrored_cos - mirrored_sin, mirrored_cos + mirrored_sin


@inline
def _store_turned(middle: Array, twiddles: Array, entry: int, value: Any) -> None:
    turn = twiddles[np.uint64(entry)]
    store(middle, 8 * entry, fma(swap_parts(conjugate(value)), turn.imag, value * turn.real))


@inline
def _along_subcarriers(
    middle: Array, slots: int, width: int, turns: Array, out: Array, start: int, channels: int, count: int
) -> None:
    zero, pitch, step, half = broadcast(out, 0), turns.shape[1], slots * channels, width // 2
    for a in range(slots):
        for q in range(len(turns)):
            values = _outputs(_add_terms(middle, 8 * a * pitch, 0, width, turns, q, (zero, zero, zero, zero)))
            at = start + a * channels
            store(out, at + q * step, values[0], count)
            if q:
                store(out, at + (width - q) * step, values[1], count)
            if width % 2 == 0 and 2 * q < half:
                store(out, at + (half + q) * step, values[2], count)
                if q:
                    store(out, at + (half - q) * step, values[3], count)


@kernel(
    reads(SAMPLE_TYPES, 1), INTEGER, INTEGER, INTEGER, INTEGER, reads(np.complex64, 2), reads(np.complex64, 2),
    reads(np.complex64, 1), writes(np.complex64, 1), writes(np.complex64, 1), writes(np.complex64, 1),
    writes(np.complex64, 4),
)  # fmt: skip
def _transform(
    iq: Array, first: int, end: int, slots: int, width: int, slot_turns: Array, width_turns: Array,
    twiddles: Array, staged: Array, middle: Array, partial: Array, out: Array,
) -> None:  # fmt: skip
    """`iq` holds slots `first` to `end` of each frame. `partial` carries the sums of an open frame between calls."""
    frames, positions, _, channels = out.shape
    zero, pitch, half = broadcast(out, 0), width_turns.shape[1], slots // 2
    run = width * channels
    slot_step = positions * run
    for s in range(slot_turns.shape[1]):
        store(staged, 8 * s, zero)
    for block in range(frames * positions):
        source = block // positions * (end - first) * slot_step + block % positions * run - first * slot_step
        upcoming = source + run + ((block + 1) % positions == 0) * (end - first - 1) * slot_step
        target = block * slots * run
        for channel in range(0, channels, 8):
            count = channels - channel
            for w in range(width):
                line = channel * width + 8 * w
                for s in range(first, end):
                    prefetch(iq, upcoming + s * slot_step + line)
                    prefetch(out, target + slots * run + line * slots + 8 * s)
                    at = source + s * slot_step + w * channels + channel
                    store(staged, 8 * s, load(iq, at) if count >= 8 else load(iq, at, count))
                for q in range(len(slot_turns)):
                    kept = 4 * ((block * ((channels + 7) & -8) * width + line) * len(slot_turns) + 8 * q)
                    sums = zero, zero, zero, zero
                    if first:
                        sums = (
                            load(partial, kept), load(partial, kept + 8), load(partial, kept + 16),
                            load(partial, kept + 24),
                        )  # fmt: skip
                    sums = _add_terms(staged, 0, first & -2, end, slot_turns, q, sums)
                    if end < slots:
                        for part in range(4):
                            store(partial, kept + 8 * part, sums[part])
                        continue
                    values = _outputs(sums)
                    _store_turned(middle, twiddles, q * pitch + w, values[0])
                    if q:
                        _store_turned(middle, twiddles, (slots - q) * pitch + w, values[1])
                    if slots % 2 == 0 and 2 * q < half:
                        _store_turned(middle, twiddles, (half + q) * pitch + w, values[2])
                        if q:
                            _store_turned(middle, twiddles, (half - q) * pitch + w, values[3])
            if end == slots:
                _along_subcarriers(middle, slots, width, width_turns, out, target + channel, channels, count)


KERNELS = (_transform,)


def _turns(points: int) -> Array:
    """exp(2πi q i / points) as [q, i], with an even number of columns."""
    orders = np.arange(points // (2 if points % 2 else 4) + 1)
    return np.exp(2j * np.pi * np.outer(orders, np.arange(round_up(points, 2))) / points).astype(np.complex64)


class Transform:
    """For frames of `slots` slots that hold `positions` blocks, each `width` subcarriers wide."""

    def __init__(self, slots: int, width: int, positions: int, channels: int) -> None:
        self._slots, self._slot_shape = slots, (positions * width, channels)
        self._frame_shape = (positions, slots * width, channels)
        slot_turns, pitch = _turns(slots), round_up(width, 2)
        twiddles = np.exp(2j * np.pi * np.outer(np.arange(slots), np.arange(pitch)) / (slots * width))
        twiddles = (twiddles / np.sqrt(slots * width)).astype(np.complex64).ravel()
        sizes = (
            slot_turns.shape[1] * 8,
            slots * pitch * 8,
            positions * round_up(channels, 8) * width * slot_turns.shape[0] * 4,
        )
        staged, middle, partial = (aligned((size,), np.complex64) for size in sizes)
        middle[:] = 0
        self._fixed = (slots, width, slot_turns, _turns(width), twiddles, staged, middle, partial)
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
