"""Matched filters, and the power of what they give."""

import numpy as np

from .arrays import Array, aligned, require_shape, round_up
from .compiler import INTEGER, kernel, reads, writes
from .rows import both_parts
from .squares import gather_transposed, listed_rows
from .vector import broadcast, fma, if_greater, load, register_width, store


@kernel(
    reads(np.complex64, 3), reads(np.int64, 1), reads(np.float32, 1), INTEGER, writes(np.complex64, 3),
    writes(np.complex64, 2),
)  # fmt: skip
def _weights(channels: Array, rows: Array, scales: Array, normalised: int, out: Array, powers: Array) -> None:
    blocks, users, count = channels.shape
    pitch, side = out.shape[2], register_width(out)
    for block in range(blocks):
        start = block * count * pitch
        for user in range(0, pitch, side):
            starts = listed_rows(channels, rows, user, block * users * count)
            for first in range(0, count, side):
                square = gather_transposed(channels, starts, first, count - first)
                for m in range(len(square)):
                    if first + m < count:
                        store(out, start + (first + m) * pitch + user, square[m])
        for user in range(0, pitch, 8):
            power = broadcast(out, 0)
            for at in range(start + user, start + count * pitch, pitch):
                power = fma(load(out, at), load(out, at), power)
            power = both_parts(power)
            store(powers, block * pitch + user, power)
            factor = if_greater(power, 0, 1 / power, 0) if normalised else broadcast(out, 1)
            for at in range(start + user, start + count * pitch, pitch):
                store(out, at, load(out, at) * factor * scales[block % len(scales)])


@kernel(reads(np.complex64, 3), writes(np.complex64, 2))
def _energies(symbols: Array, out: Array) -> None:
    blocks, length, users = symbols.shape
    for block in range(blocks):
        for user in range(0, users, 8):
            energy, count = broadcast(out, 0), users - user
            for at in range(block * length * users + user, (block + 1) * length * users, users):
                x = load(symbols, at) if count >= 8 else load(symbols, at, count)
                energy = fma(x, x, energy)
            store(out, block * users + user, both_parts(energy), count)


KERNELS = (_weights, _energies)


def matched_weights(channels: Array, scales: Array, normalised: bool) -> tuple[Array, Array]:
    """Weights as `combine` takes them, and |h|² [block, user], from channels h [block, user, channel].

    A weight is h, over |h|² if `normalised`, times its block's factor in `scales`, which repeats.
    """
    blocks, users, count = channels.shape
    require_shape("scales", scales, max(len(scales), 1))
    out = aligned((blocks, count, round_up(users, 8)), np.complex64)
    powers = np.empty((blocks, out.shape[2]), np.complex64)
    _weights(channels, np.arange(0, users * count, count), scales, normalised, out, powers)
    return out, powers.real[:, :users]


def mean_powers(symbols: Array) -> Array:
    """Float32 [block, user], of [block, sample, user]."""
    out = np.empty(symbols.shape[::2], np.complex64)
    _energies(symbols, out)
    return out.real / np.float32(symbols.shape[1])
