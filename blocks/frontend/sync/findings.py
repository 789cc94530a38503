"""What the front end has measured, in the units of a summary."""

from typing import Any

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array
from .clocks import Clocks


def _known(values: Array, known: Array) -> list[float | None]:
    return [value if sure else None for value, sure in zip(values.tolist(), known, strict=True)]


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def offsets_found(air: Air, clocks: Clocks | None, dc: Array) -> dict[str, Any]:
    """`clocks` is None where there is no preamble to measure."""
    radios: dict[str, list[Any]] = {"dc": abs(dc).reshape(air.radios, -1).max(axis=1).tolist()}
    if clocks is None:
        return {"radios": _rows(radios)}
    radios |= {
        "heard": clocks.heard.tolist(),
        "delay_samples": _known(clocks.delays - clocks.delays[clocks.known].min(), clocks.known),
        "carrier_hz": _known(clocks.carriers * air.stream_rate, clocks.known),
        "clock_ppm": _known(clocks.drifts * 1e6, clocks.drift_known),
    }
    carriers, delays = clocks.user_carriers, clocks.user_delays
    users = {
        "delay_samples": _known(delays.users, np.isfinite(delays.user_variance) | (air.users == 1)),
        "carrier_hz": _known(carriers.users * air.stream_rate, np.isfinite(carriers.user_variance) | (air.users == 1)),
    }
    return {"radios": _rows(radios), "users": _rows(users)}
