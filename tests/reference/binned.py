"""Drawn blocks in the bin domain: bins = H C + noise."""

from typing import NamedTuple

import numpy as np

from rxpipe import Air
from rxpipe.blocks.modulation import constellation


class Drawn(NamedTuple):
    values: np.ndarray  # [block, bin, channel]
    labels: np.ndarray  # [block, symbol, user]
    channels: np.ndarray  # [block, user, channel]


def air_of(bins, users, symbols, radios, antennas, training="gst", modulation="qpsk", share=None):
    return Air(
        radios=radios, antennas=antennas, users=users, subcarriers=1, block_subcarriers=1, block_slots=bins,
        training=training, data_symbols=symbols, pilot_share=share, modulation=modulation,
    )  # fmt: skip


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def urban_gains(rng, air, side=1000):
    """Over the noise, [user, radio], as in Garg and Ratnarajah: 100 mW, and noise of -126 dBW."""
    users, radios = rng.uniform(0, side, (air.users, 1, 2)), rng.uniform(0, side, (air.radios, 2))
    distance = np.sqrt(((users - radios) ** 2).sum(axis=2) + 10**2)
    return 10 ** ((116 - 30.5 - 36.7 * np.log10(distance) + 4 * rng.standard_normal(distance.shape)) / 10)


def levelled_gains(rng, air, snr_db):
    """Power control gives every user this SNR over all antennas."""
    gains = urban_gains(rng, air, 500)
    return gains * 10 ** (snr_db / 10) / (air.antennas * gains.sum(axis=1, keepdims=True))


def draw(rng, air, allocation, gains, noise, blocks):
    points, users = constellation(air.modulation), np.arange(air.users)
    labels = rng.integers(len(points), size=(blocks, air.data_samples, air.users))
    sent = np.zeros((blocks, allocation.bins, air.users), complex)
    sent[:, allocation.data_bins.T, users] = allocation.data_amplitude * points[labels]
    sent[:, allocation.pilot_bins, users] += allocation.pilot_amplitude
    channels = gaussian(rng, blocks, air.users, air.channels) * np.sqrt(gains).repeat(air.antennas, axis=1)
    disturbance = gaussian(rng, blocks, allocation.bins, air.channels) * np.sqrt(noise).repeat(air.antennas)
    return Drawn((sent @ channels + disturbance).astype(np.complex64), labels, channels.astype(np.complex64))


def bit_error_rate(air, symbols, labels):
    points = constellation(air.modulation)
    wrong = abs(symbols[..., None] - points).argmin(axis=-1) ^ labels
    return np.unpackbits(wrong.astype(np.uint8)).sum() / (labels.size * np.log2(len(points)))
