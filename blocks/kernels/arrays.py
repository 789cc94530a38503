"""Array helpers for the Python side of the kernels."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

VECTOR_BYTES = 64
SAMPLE_TYPES = (np.complex64, np.int16)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An uninitialised array that starts on a cache line; a vector across two lines costs double."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + VECTOR_BYTES, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))
    return np.ndarray(shape, dtype, raw, -address % VECTOR_BYTES)


def by_block(array: Array) -> Array:
    """[frame, position, ...] as [block, ...]."""
    frames, positions, *rest = array.shape
    return array.reshape(frames * positions, *rest)


def as_right_factor(matrices: Array) -> Array:
    """Matrices as `tile_product` takes its right factor: conjugated, rows padded to whole vectors."""
    *leading, columns = matrices.shape
    padded = aligned((*leading, round_up(columns, 8)), np.complex64)
    np.conjugate(matrices, out=padded[..., :columns], casting="same_kind")
    padded[..., columns:] = 0
    return padded


def require_shape(name: str, array: Array, *shape: int) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, where {shape} is needed")


def require_range(name: str, array: Array, low: int, high: int) -> None:
    # On small arrays argmin takes a fraction of the time of min.
    if array.size and not (low <= array.item(array.argmin()) and array.item(array.argmax()) < high):
        raise ValueError(f"{name} holds values outside {low} to {high - 1}")


def cluster_channels(clusters: Array, antennas: int) -> Array:
    """Channel numbers [user, cluster antenna] of clusters [user, place]; negative at an empty place."""
    return (clusters[:, :, None].astype(np.int64) * antennas + np.arange(antennas)).reshape(len(clusters), -1)


def fill_empty_places(columns: Array) -> Array:
    """Negative channels become one of the user's own, so that a zero weight never meets another radio's NaN."""
    return np.where(columns < 0, columns.max(axis=1, keepdims=True, initial=0), columns)
