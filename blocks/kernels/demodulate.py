"""OFDM symbols to subcarriers: DC, carrier offset, FFT and timing, while a symbol is in the cache.

A radio's antennas lie across a register, so every turn is a scalar and the FFT needs no shuffle between lanes.
It decimates in frequency and in place, and the used bins are picked from where that leaves them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import SAMPLE_TYPES, Array, aligned, require_range, require_shape, round_up
from .butterflies import eight_points, four_points
from .compiler import INTEGER, inline, kernel, reads, writes
from .lanes import every_lane
from .vector import add_turned, load, load_register, prefetch, register_width, store


@inline
def _turned(value: Any, turn: Any) -> Any:
    return add_turned(value * turn.real, value, turn.imag)


@inline
def _spiral(out: Array, at: int, count: int, size: float, first: float, step: float) -> None:
    """size × exp(2πi (first + n step)), in whole vectors."""
    one = complex(math.cos(2 * math.pi * step), math.sin(2 * math.pi * step))
    eight = complex(1, 0)
    for n in range(8):
        out[at + n] = eight
        eight *= one
    shape = load(out, at)
    turn = size * complex(math.cos(2 * math.pi * first), math.sin(2 * math.pi * first))
    for n in range(0, count, 8):
        store(out, at + n, _turned(shape, np.complex64(turn)))
        turn *= eight


@inline
def _by_eights(work: Array, turns: Array, length: int, iq: Array, out: Array, ahead: Any) -> Any:
    """Meanwhile prefetches the next symbol. `ahead` has an index into `iq` and one into `out`, and their steps."""
    reading, writing, read_step, write_step = ahead
    side, size = register_width(work), len(turns)
    apart, stride = length // 8 * side, size // length
    for start in range(0, size * side, length * side):
        for j in range(length // 8):
            prefetch(iq, reading)
            prefetch(out, writing)
            at, reading, writing = start + j * side, reading + read_step, writing + write_step
            y = eight_points(
                (
                    load_register(work, at), load_register(work, at + apart), load_register(work, at + 2 * apart),
                    load_register(work, at + 3 * apart), load_register(work, at + 4 * apart),
                    load_register(work, at + 5 * apart), load_register(work, at + 6 * apart),
                    load_register(work, at + 7 * apart),
                ),
                -1,
            )  # fmt: skip
            store(work, at, y[0])
            if j == 0:
                for p in range(1, 8):
                    store(work, at + p * apart, y[p])
            else:
                for p in range(1, 8):
                    store(work, at + p * apart, _turned(y[p], turns[np.uint64(p * j * stride)]))
    return reading, writing, read_step, write_step


@inline
def _by_fours(work: Array, turns: Array, length: int) -> None:
    side, size = register_width(work), len(turns)
    apart, stride = length // 4 * side, size // length
    for start in range(0, size * side, length * side):
        for j in range(length // 4):
            at = start + j * side
            a, b = load_register(work, at), load_register(work, at + apart)
            y = four_points(a, b, load_register(work, at + 2 * apart), load_register(work, at + 3 * apart), -1)
            store(work, at, y[0])
            for p in range(1, 4):
                store(work, at + p * apart, _turned(y[p], turns[np.uint64(p * j * stride)]) if j else y[p])


@inline
def _by_any(work: Array, turns: Array, length: int, radix: int) -> None:
    """The inputs of one butterfly wait behind the symbol in `work`."""
    side, size = register_width(work), len(turns)
    apart, stride, root = length // radix * side, size // length, size // radix
    for start in range(0, size * side, length * side):
        for j in range(length // radix):
            at = start + j * side
            for q in range(radix):
                store(work, (size + q) * side, load_register(work, at + q * apart))
            for p in range(radix):
                total, turn = load_register(work, size * side), 0
                for q in range(1, radix):
                    turn += p * root - size * (turn + p * root >= size)
                    total += _turned(load_register(work, (size + q) * side), turns[np.uint64(turn)])
                store(work, at + p * apart, _turned(total, turns[np.uint64(p * j * stride)]))


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 2), reads(np.float64, 2), reads(np.float64, 2), reads(np.float64, 1),
    reads(np.complex64, 1), INTEGER, reads(np.int64, 1), reads(np.complex64, 1), reads(np.int64, 2),
    writes(np.complex64, 1), writes(np.complex64, 2), writes(np.complex64, 1), writes(np.complex64, 2),
    writes(np.complex64, 3),
)  # fmt: skip
def _demodulate(
    iq: Array, starts: Array, leads: Array, phases: Array, carriers: Array, dc: Array, lowest: int, radices: Array,
    turns: Array, picks: Array, work: Array, spins: Array, ramp: Array, sums: Array, out: Array,
) -> None:  # fmt: skip
    (symbols, used, channels), radios, size, side = out.shape, len(carriers), len(turns), register_width(work)
    antennas, end = channels // radios, len(iq) // (1 if iq.itemsize == 8 else 2)
    for radio in range(radios):
        _spiral(spins[radio], 0, size, 1.0, 0.0, -carriers[radio])
    butterflies = 0
    for radix in radices:
        butterflies += (radix == 8) * size // 8 * radios * -(-antennas // side)
    read_step, write_step = -(-size * channels // max(butterflies, 1)), -(-used * channels // max(butterflies, 1))
    for symbol in range(symbols):
        ahead = (
            starts[min(symbol + 1, symbols - 1), 0] * channels,
            (symbol + 1) * used * channels,
            read_step,
            write_step,
        )
        for radio in range(radios):
            spin, slope = spins[radio], leads[symbol, radio] / size
            _spiral(ramp, 0, len(ramp), 1 / math.sqrt(size), lowest * slope - phases[symbol, radio], slope)
            for channel in range(radio * antennas, (radio + 1) * antennas, side):
                count, at = (radio + 1) * antennas - channel, starts[symbol, radio] * channels + channel
                offset, total = load_register(dc, channel), every_lane(work, 0)
                # Spare lanes may read the next radio, but not past the end.
                plain = size if at + (size - 1) * channels + side <= end else 0
                for n in range(plain):
                    x = load_register(iq, at + n * channels)
                    total += x
                    store(work, n * side, _turned(x - offset, spin[np.uint64(n)]))
                for n in range(plain, size):
                    x = load_register(iq, at + n * channels, count)
                    total += x
                    store(work, n * side, _turned(x - offset, spin[np.uint64(n)]))
                store(sums, symbol * channels + channel, total, count)
                length = size
                for radix in radices:
                    if radix == 8:
                        ahead = _by_eights(work, turns, length, iq, out, ahead)
                    elif radix == 4:
                        _by_fours(work, turns, length)
                    else:
                        _by_any(work, turns, length, radix)
                    length //= radix
                at = symbol * used * channels + channel
                for j in range(used):
                    value = _turned(load_register(work, picks[j, 0] * side), ramp[np.uint64(picks[j, 1])])
                    if count >= side:
                        store(out, at + j * channels, value)
                    else:
                        store(out, at + j * channels, value, count)


KERNELS = (_demodulate,)


class Windows(NamedTuple):
    """Where each radio's symbols lie, and how its carrier stands there. Arrays are [symbol, radio]."""

    starts: Array  # the window's first sample
    leads: Array  # the samples by which that comes before the symbol's own first, prefix aside
    phases: Array  # of the carrier offset at the window's first sample, in turns
    carriers: Array  # [radio], in turns for each sample


def _radices(size: int) -> list[int]:
    twos = (size & -size).bit_length() - 1
    fours = -twos % 3 if twos > 1 else 0
    radices = [8] * ((twos - 2 * fours) // 3) + [4] * fours
    rest, factor = size // math.prod(radices), 2
    while rest > 1:
        if rest % factor:
            factor += 1
        else:
            radices.append(factor)
            rest //= factor
    return radices


class Demodulator:
    """For an FFT of `size` points, of which the ascending `bins` are used. An instance serves one thread."""

    def __init__(self, size: int, bins: Array, radios: int, antennas: int) -> None:
        self._size, self._radios, self._shape = size, radios, (len(bins), radios * antennas)
        radices = _radices(size)
        places = np.arange(size).reshape(radices).T.ravel()
        picks = np.stack([places[bins % size], bins - bins[0]], axis=1)
        turns = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
        shapes = (8 * (size + max(radices)),), (radios, round_up(size, 8)), (round_up(int(picks[-1, 1]) + 1, 8),)
        self._fixed = (int(bins[0]), np.array(radices), turns, picks, *(aligned(each, np.complex64) for each in shapes))
        self._dc = np.zeros(radios * antennas + 8, np.complex64)

    def __call__(self, samples: Array, windows: Windows, dc: Array) -> tuple[Array, Array]:
        """Subcarriers [symbol, subcarrier, channel] of samples [sample, channel] less `dc` [channel], and each
        window's sum [symbol, channel] with the DC still in it."""
        symbols, channels = len(windows.starts), self._shape[1]
        require_shape("samples", samples, len(samples), channels, *((2,) if samples.dtype == np.int16 else ()))
        for name in "starts", "leads", "phases":
            require_shape(name, getattr(windows, name), symbols, self._radios)
        require_shape("carriers", windows.carriers, self._radios)
        require_range("starts", windows.starts, 0, len(samples) - self._size + 1)
        self._dc[:channels] = dc
        out, sums = aligned((symbols, *self._shape), np.complex64), np.empty((symbols, channels), np.complex64)
        _demodulate(samples.reshape(-1), *windows, self._dc, *self._fixed, sums, out)
        return out, sums
