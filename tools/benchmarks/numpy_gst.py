"""The computations of `gst-paper` and `gst` in batched NumPy and SciPy, in single precision and with no sockets."""

import numpy as np
import scipy.fft

from rxpipe import Air
from rxpipe.blocks.detection.axis import levels_of
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.training import allocation_of


def bins_of(frames: Array, air: Air) -> Array:
    """[block, bin, channel]"""
    by_block = frames.reshape(len(frames), air.block_slots, air.frame_blocks, -1).swapaxes(1, 2)
    samples = by_block.reshape(-1, air.block_samples, air.channels)
    return np.asarray(scipy.fft.ifft(samples, axis=1, norm="ortho", overwrite_x=air.frame_blocks > 1))


def matched_filter(frames: Array, air: Air) -> tuple[Array, Array]:
    """Symbols [block, symbol, user] and their variance, for d = samples − users."""
    bins, allocation = bins_of(frames, air), allocation_of(air)
    pilots = bins[:, : air.users]
    scale = np.float32(allocation.pilot_amplitude / allocation.data_amplitude) / np.vecdot(pilots, pilots).real
    symbols = bins[:, air.users :] @ (pilots.conj() * scale[..., None]).mT
    parts = symbols.view(np.float32)
    power = np.einsum("btk,btk->bk", parts, parts).reshape(len(bins), -1, 2).sum(axis=2) / air.data_samples
    return symbols, abs(power - 1)


def soft_iteration(frames: Array, air: Air, gains: Array, passes: int) -> tuple[Array, Array]:
    """The same for one filter a block. It is given the gains [user, radio] over a noise of 1."""
    bins, allocation, users = bins_of(frames, air), allocation_of(air), air.users
    pilot, identity = (
        np.float32(allocation.pilot_amplitude / allocation.data_amplitude),
        np.eye(users, dtype=np.float32),
    )
    gains = (gains.T * allocation.data_amplitude**2).astype(np.float32)
    shrink = gains / (pilot**2 * gains + 1)
    channels = bins[:, :users].mT * (pilot * shrink).repeat(air.antennas, axis=0)
    noise = np.tile(1 + shrink.sum(axis=1), (len(bins), 1))
    parts = bins.view(np.float32)
    power = np.einsum("btm,btm->bm", parts, parts).reshape(len(bins), air.radios, -1).sum(axis=2)
    sent = np.zeros((len(bins), air.block_samples, users), np.complex64)
    sent[:, :users] = pilot * identity
    doubt = np.ones((len(bins), users), np.float32)
    for done in range(passes + 1):
        filtered = channels / noise.repeat(air.antennas, axis=1)[..., None]
        gram = channels.conj().mT @ filtered
        inverse = np.linalg.inv(gram + identity / np.maximum(doubt, 3e-3)[:, None])
        through = inverse @ gram
        gain = through.diagonal(0, 1, 2).real[:, None]
        symbols = bins[:, users:] @ (filtered @ inverse / gain).conj()
        if done:
            symbols += sent[:, users:] @ (identity - through.mT / gain)
        variance = inverse.diagonal(0, 1, 2).real / gain[:, 0]
        if done == passes:
            break
        sent[:, users:], doubt = _soft_symbols(symbols, variance, levels_of(air.modulation))
        conjugates = sent.conj()
        sums = (bins.mT @ conjugates).reshape(len(bins), air.radios, air.antennas, users)
        loading = air.data_samples * doubt[:, None] + noise[..., None] / gains
        fit = sums @ np.linalg.inv((sent.mT @ conjugates)[:, None] + identity * loading[:, :, None])
        explained = np.vecdot(sums, fit).real.sum(axis=2)
        noise = np.maximum(power - explained, 1e-6 * power) / (air.antennas * air.data_samples)
        channels = fit.reshape(channels.shape)
    return symbols, variance


def _soft_symbols(symbols: Array, variance: Array, levels: Array) -> tuple[Array, Array]:
    """Posterior means, and each user's mean posterior variance."""
    parts, sharpness = symbols.view(np.float32), (-1 / variance).repeat(2, axis=1)[:, None]
    exponents = np.square(parts - levels[:, None, None, None])
    exponents *= sharpness
    exponents -= exponents.max(axis=0)
    weights = np.exp(np.maximum(exponents, -40, out=exponents), out=exponents).reshape(len(levels), -1)
    total, mean, square = (np.stack([levels**0, levels, levels**2]) @ weights).reshape(3, *parts.shape)
    mean /= total
    doubt = (square / total - mean**2).mean(axis=1).reshape(len(parts), -1, 2).sum(axis=2)
    return mean.view(np.complex64), doubt
