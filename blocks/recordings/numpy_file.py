"""NumPy's .npy files."""

from pathlib import Path

import numpy as np

from rxpipe import UsageError
from rxpipe.errors import RunError

from ..formats.encodings import Encoding, encoding_named
from ..kernels.arrays import Array
from .arrays import Sliced, antennas_first, axis_in_words, parts_of
from .options import Options
from .recorded import Recorded, Stretch


def open_npy(path: Path, options: Options) -> Recorded:
    try:
        stored = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # a damaged header raises many kinds
        raise UsageError(
            f"{path} is cut short, damaged, or no plain array ({error}). Save a complex array again with numpy.save."
        ) from None
    paired = stored.dtype.kind != "c"
    encoding = encoding_named(f"c{stored.real.dtype.kind}{8 * stored.real.dtype.itemsize}")
    if encoding is None:
        raise UsageError(f"{path} holds values of type {stored.dtype}, not samples. Save a complex64 array.")
    if paired and not (stored.ndim > 1 and stored.shape[-1] == 2 and options.datatype):
        raise UsageError(
            f"{path} is real-valued ({stored.dtype}, shape {stored.shape}), but a receiver needs I and Q. Save a "
            f"complex array. If a last axis of length 2 holds I and Q, add --set source.datatype={encoding.name}"
        )
    shape = stored.shape[: stored.ndim - paired]
    shape = (*shape, 1) if len(shape) == 1 else shape
    first = antennas_first(path, shape, options) and stored.ndim - paired > 1
    channels, length = shape if first else shape[::-1]
    dtype, offset, order, whole = stored.dtype, stored.offset, "F" if np.isfortran(stored) else "C", stored.shape

    def take(start: int, count: int) -> Array:
        """Each read maps the file anew, so that what has been read leaves memory."""
        try:
            values = np.asarray(np.memmap(path, dtype, "r", offset, whole, order))  # type: ignore[call-overload]
        except (OSError, ValueError):
            raise RunError(f"{path} became shorter or unreadable while it was being read.") from None
        values = values[:, start : start + count].swapaxes(0, 1) if first else values[start : start + count]
        return (values if paired else parts_of(values)).reshape(count, channels, 2)

    return Sliced(
        path=path,
        format="NumPy",
        encoding=Encoding(stored.real.dtype),
        channels=channels,
        channels_from=axis_in_words(shape, first),
        stretches=[Stretch(0, length)] if length and channels else [],
        files=[path],
        take=take,
    )
