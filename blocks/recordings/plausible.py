"""Catches samples whose declared type is wrong, from a few glances at them."""

import numpy as np

from rxpipe import UsageError

from ..formats.encodings import Encoding
from ..kernels.arrays import Array
from .recorded import Recorded

_GLANCE = 4096  # samples over all antennas


def check_type(recorded: Recorded) -> None:
    """It reads only near the start, which costs little even in a compressed file."""
    if not recorded.declared_type:
        return
    stretch = max(recorded.stretches[:16], key=lambda stretch: stretch.end - stretch.first)
    count = max(_GLANCE // recorded.channels, 1)
    try:
        for skip in 0, 16, 256, 1024:  # a recording may open with silence
            if (first := stretch.first + skip * count) < stretch.end:
                _check(recorded, recorded.read(first, min(count, stretch.end - first)))
    finally:
        recorded.close()


def _check(recorded: Recorded, samples: Array) -> None:
    part = recorded.encoding.part
    if part.kind == "f" and are_wild(samples.view(np.float32)):
        other_order = Encoding(part.newbyteorder()).name
        raise UsageError(
            f"{recorded.path} does not look like {recorded.encoding.name}: read so, many values are beyond 1e20 or "
            f"below 1e-20. They may be 16-bit integers, which need --set source.datatype=ci16_le, or have "
            f"the other byte order ({other_order})."
        )
    if part == "<i2" and are_floats(samples.reshape(-1, 2)):
        raise UsageError(
            f"{recorded.path} does not look like {recorded.encoding.name}: its I and Q look like the halves of "
            f"32-bit floats, which need --set source.datatype=cf32_le"
        )


def are_wild(values: Array) -> bool:
    """An integer that is read as a float sets its exponent."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 0]
    return bool(np.count_nonzero((sizes < 1e-20) | (sizes > 1e20)) > 0.2 * len(sizes))


def are_floats(pairs: Array) -> bool:
    """A float's upper half, read as Q, keeps far from both zero and full scale, as no signal does."""
    pairs = pairs[pairs[:, 1] != 0].astype(np.int32)
    exponents = pairs[:, 1] >> 7 & 0xFF
    if len(pairs) < 256 or np.mean((exponents > 127 - 40) & (exponents < 127 + 24)) < 0.999:
        return False
    # A test tone or bare symbols may keep away too, but then I does the same, or Q has few values.
    return bool(
        np.mean(np.abs(pairs[:, 0]) < 4096) > 0.05 and len(np.unique(pairs[:, 1])) > 64 and np.ptp(exponents) > 3
    )
