"""The air, for the generator: symbols, fading channels, y_t += H x_t in every block, and a 16-bit converter."""

import numpy as np

from .arrays import Array, aligned, as_right_factor, require_shape
from .compiler import INTEGER, kernel, reads, writes
from .grid import Grid
from .tiles import TILE, row_starts, tile_product
from .vector import broadcast, conjugate, fma, if_greater, load, store, swap_parts


@kernel(reads(np.uint8, 2), reads(np.complex64, 1), writes(np.complex64, 2))
def _modulate(labels: Array, points: Array, out: Array) -> None:
    blocks, count = labels.shape
    last, first = np.uint64(len(points) - 1), out.shape[1] - count
    for block in range(blocks):
        data = out[block, first:]
        for i in range(count):
            data[i] = points[labels[block, i] & last]


def modulate(pilots: Array, labels: Array, points: Array) -> Array:
    """Complex64 [block, sample, user]: `pilots`, then the `points` (a power of two of them) that `labels` name."""
    blocks, length, users = pilots.shape
    require_shape("labels", labels, blocks, labels.shape[1], users)
    out = aligned((blocks, length + labels.shape[1], users), np.complex64)
    out[:, :length] = pilots
    _modulate(labels.reshape(blocks, -1), points, out.reshape(blocks, -1))
    return out


@kernel(
    reads(np.complex64, 2), reads(np.complex64, 2), reads(np.complex64, 3), reads(np.complex64, 3),
    writes(np.complex64, 3),
)  # fmt: skip
def _fade(direct: Array, phases: Array, diagonals: Array, white: Array, out: Array) -> None:
    blocks, users, channels = white.shape
    depth = diagonals.shape[1]
    zero, real_lanes = broadcast(out, 0), conjugate(broadcast(out, 1))
    for user in range(users):
        for block in range(blocks):
            phase, row = phases[block, user], (block * users + user) * channels
            for channel in range(0, channels, 8):
                count = channels - channel
                real = imaginary = zero
                for d in range(depth):
                    factor = load(diagonals, (user * depth + d) * channels + channel, count)
                    value = load(white, row + channel + d, count - d)
                    real = fma(value, conjugate(factor), real)
                    imaginary = fma(value, swap_parts(factor), imaginary)
                h = if_greater(real_lanes, 0, real + swap_parts(real), imaginary + swap_parts(imaginary))
                ray = load(direct, user * channels + channel, count)
                h = fma(swap_parts(conjugate(ray)), phase.imag, fma(ray, phase.real, h))
                store(out, row + channel, h, count)


def upper_diagonals(roots: Array) -> Array:
    """Upper-triangular `roots` [user, radio, antenna, antenna] as `fade` takes them: [user, diagonal, channel]."""
    users, radios, antennas, _ = roots.shape
    out = np.zeros((users, antennas, radios, antennas), np.complex64)
    for d in range(antennas):
        out[:, d, :, : antennas - d] = roots.diagonal(d, 2, 3)
    return out.reshape(users, antennas, -1)


def fade(direct: Array, phases: Array, diagonals: Array, white: Array) -> Array:
    """Rician channels [block, user, channel]: `direct` [user, channel] times `phases` [block, user], plus each
    radio's root times its part of `white` [block, user, channel]."""
    blocks, users, channels = white.shape
    require_shape("direct", direct, users, channels)
    require_shape("phases", phases, blocks, users)
    require_shape("diagonals", diagonals, users, diagonals.shape[1], channels)
    out = aligned(white.shape, np.complex64)
    _fade(direct, phases, diagonals, white, out)
    return out


@kernel(
    reads(np.complex64, 3), reads(np.int64, 1), reads(np.int64, 1), reads(np.complex64, 3), reads(np.int64, 1),
    reads(np.int64, 1), INTEGER, writes(np.complex64, 1),
)  # fmt: skip
def _propagate(
    sent: Array, rows: Array, columns: Array, factors: Array, blocks: Array, samples: Array, channels: int, iq: Array
) -> None:
    count, length, users = sent.shape
    pitch = factors.shape[2]
    for block in range(count):
        for first in range(0, length, TILE):
            starts = row_starts(rows, first, length, block * length * users)
            for channel in range(0, channels, 8):
                tile = tile_product(sent, starts, columns, users, factors, block * users * pitch + channel, pitch)
                for r in range(TILE):
                    if first + r < length:
                        at = blocks[block] + samples[first + r] + channel
                        store(iq, at, load(iq, at, channels - channel) + tile[r], channels - channel)


def propagate(sent: Array, channels: Array, grid: Grid, frames: Array) -> None:
    """Adds `sent` [block, sample, user], through `channels` [block, user, channel], to complex64 `frames`."""
    blocks, length, users = len(grid.blocks), len(grid.samples), sent.shape[2]
    require_shape("sent", sent, blocks, length, users)
    require_shape("channels", channels, blocks, users, grid.channels)
    if not frames.flags.c_contiguous:
        raise ValueError("frames must be contiguous")
    rows, columns, factors = np.arange(length) * users, np.arange(users), as_right_factor(channels)
    _propagate(sent, rows, columns, factors, grid.blocks, grid.samples, grid.channels, grid.flatten(frames))


@kernel(reads(np.float32, 1), writes(np.int16, 1))
def _quantize(values: Array, out: Array) -> None:
    # Plain enough for LLVM to vectorise.
    limit = np.float32(32767)
    for i in range(len(values)):
        value = values[i]
        value = value if value < limit else limit
        out[i] = np.int32(np.rint(value if value > -limit else -limit))


def quantize(samples: Array) -> Array:
    """Complex64 samples as int16 with a last axis of I and Q: rounded, and held within ±32767."""
    out = aligned((*samples.shape, 2), np.int16)
    _quantize(samples.reshape(-1).view(np.float32), out.reshape(-1))
    return out


KERNELS = (_modulate, _fade, _propagate, _quantize)
