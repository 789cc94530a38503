"""Blocks of bins under independent Rayleigh fading, with noise of power 1, and two layouts to draw them for."""

import numpy as np

from rxpipe import Air
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of


def air_of(samples, users, symbols=None, share=None, training="gst", **keys):
    shape = {"subcarriers": 1, "block_subcarriers": 1, "block_slots": samples}
    return Air(training=training, users=users, data_symbols=symbols, pilot_share=share, **shape, **keys)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def draw(rng, air, snr, blocks):
    """Values [block, bin, channel], labels [block, user, symbol], channels [block, user, channel] and the users' bins
    [block, user, bin]. `snr` is [user, radio], or has blocks in front."""
    allocation, points, user = allocation_of(air), constellation(air.modulation), np.arange(air.users)
    amplitudes = np.sqrt(np.repeat(snr, air.antennas, axis=-1), dtype=np.float32)
    channels = gaussian(rng, blocks, air.users, air.channels) * amplitudes
    noise = gaussian(rng, blocks, allocation.bins, air.channels)
    labels = rng.integers(len(points), size=(blocks, air.users, air.data_samples))
    sent = np.zeros((blocks, air.users, allocation.bins), np.complex64)
    sent[:, user[:, None], allocation.data_bins] = allocation.data_amplitude * points[labels]
    sent[:, user, allocation.pilot_bins] += allocation.pilot_amplitude
    return sent.mT @ channels + noise, labels, channels, sent


def bit_errors(symbols, labels, modulation):
    """The share of wrong bits [block, user], of estimates [block, symbol, user]."""
    points = constellation(modulation)
    decided = abs(symbols.mT[..., None] - points).argmin(axis=-1)
    return np.bitwise_count(decided ^ labels).mean(axis=2) / np.log2(len(points))


def microcell_snr(rng, air, side_m, drops):
    """[drop, user, radio]: Garg and Ratnarajah's path loss, power and noise, with everyone placed at random."""
    users, radios = (rng.uniform(0, side_m, (drops, count, 2)) @ [1, 1j] for count in (air.users, air.radios))
    distance = np.hypot(abs(users[:, :, None] - radios[:, None]), 10)
    return 0.1 * 10 ** ((126 - 30.5 - 36.7 * np.log10(distance) + 4 * rng.standard_normal(distance.shape)) / 10)


def controlled_snr(rng, air, snr_db, drops):
    """A 500 m square, where power control gives each user this SNR over all antennas together."""
    snr = microcell_snr(rng, air, 500, drops)
    return snr * 10 ** (snr_db / 10) / (air.antennas * snr.sum(axis=2, keepdims=True))
