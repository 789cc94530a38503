"""Which radios deserve a closer look."""

import numpy as np


def doubtful(values, share):
    """bool [frame, radio] of the real values [frame, slot, row, radio, antenna, part]."""
    rows = (1, 2)
    high, low = values.max(axis=rows, keepdims=True), values.min(axis=rows, keepdims=True)
    extreme = ((values == high) | (values == low)) & values.any(axis=rows, keepdims=True)
    silent = (~values.any(axis=2)).any(axis=1).all(axis=(2, 3))
    of_a_radio = (1, 2, 4, 5)
    return silent | ~np.isfinite(values).all(axis=of_a_radio) | (extreme.mean(axis=of_a_radio) > share)
