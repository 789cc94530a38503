"""The receiver of Garg and Ratnarajah, from their equations (10), (12) and (22), on a block's samples in time."""

import numpy as np


def least_squares_and_filter(samples, allocation, share):
    """Channels [user, channel] and hᴴ times the despread data [symbol, user], from samples [t, channel]."""
    length, symbols = len(samples), allocation.data_bins.shape[1]
    columns = np.exp(2j * np.pi * np.outer(np.arange(length), np.arange(length)) / length)
    channels = columns[:, allocation.pilot_bins].T @ samples / (length * np.sqrt(share))
    filtered = np.empty((symbols, len(channels)), complex)
    for user, (h, pilot, data) in enumerate(zip(channels, allocation.pilot_bins, allocation.data_bins, strict=True)):
        without_own_pilot = samples - np.sqrt(share) * np.outer(columns[:, pilot].conj(), h)
        filtered[:, user] = (
            columns[:, data].T @ without_own_pilot @ h.conj() / (length * np.sqrt((1 - share) / symbols))
        )
    return channels, filtered
