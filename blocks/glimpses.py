"""The little of the estimates that the live view shows."""

import numpy as np

from .kernels.arrays import Array, by_block

_USERS, _BLOCKS, _POINTS, _ALL_POINTS = 256, 16, 512, 16384  # at most
_RANGE = 1.7  # of I and Q, which is beyond the corners of every constellation


def stated_sinr(variance: Array) -> list[float | None]:
    """Each user's mean in dB over the blocks in which it is known."""
    values = by_block(variance)[:, :_USERS]
    known = (values > 0) & (values < np.inf)
    sums, counts = -10 * np.log10(np.where(known, values, 1)).sum(axis=0), known.sum(axis=0)
    return [total / count if count else None for total, count in zip(sums.tolist(), counts.tolist(), strict=True)]


def recent_points(symbols: Array) -> bytes:
    """int8 [user, point, I and Q]"""
    recent = by_block(symbols)[-_BLOCKS:, :, :_USERS]
    count = min(_POINTS, _ALL_POINTS // recent.shape[2]) // len(recent)
    parts = np.ascontiguousarray(recent[:, :count].transpose(2, 0, 1), np.complex64).view(np.float32)
    return np.rint(np.nan_to_num(parts.clip(-_RANGE, _RANGE)) * (127 / _RANGE)).astype(np.int8).tobytes()
