"""What a recording is like, from a bounded number of its samples."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..formats.encodings import as_complex
from ..kernels.arrays import Array
from ..memory import require_room
from .recorded import Recorded

VERSION = 1

_MOST_SAMPLES = 2**22  # over all antennas
_WINDOWS = 64
_BINS = 256
_MOST_GAPS = 1000  # that are listed; all are counted
_DEAD_DB, _WEAK_DB = 40, 20  # below the median antenna


def survey(recorded: Recorded) -> dict[str, Any]:
    """Plain values. docs/recordings.md describes them."""
    places, width = list(_windows(recorded)), _subcarriers(recorded)
    size = 8 * recorded.channels * sum(count for _, count in places)
    require_room(size, f"A look at the {recorded.channels:,} channels of {recorded.path}", "Check their number")
    try:
        windows = [as_complex(recorded.read(first, count)).T.copy() for first, count in places]
    finally:
        recorded.close()
    antennas = [_antenna(np.concatenate([window[n] for window in windows])) for n in range(recorded.channels)]
    _judge(antennas)
    gaps = [
        {"at": before.end, "samples": None if after.broken else after.first - before.end}
        for before, after in itertools.pairwise(recorded.stretches)
    ]
    return {
        "version": VERSION,
        "format": recorded.format,
        "datatype": recorded.encoding.name,
        "channels": recorded.channels,
        "samples": recorded.length,
        "first_sample": recorded.stretches[0].first,
        "sample_rate": recorded.sample_rate,
        "seconds": recorded.sample_rate and recorded.length / recorded.sample_rate,
        "air": recorded.air,
        "gap_count": len(gaps),
        "gaps": gaps[:_MOST_GAPS],
        "examined_samples": sum(window.shape[1] for window in windows),
        "antennas": antennas,
        "spectrum": _by_subcarrier(windows, places, width) if width else _spectrum(windows, recorded.sample_rate),
        "warnings": recorded.warnings,
    }


def _windows(recorded: Recorded) -> Iterator[tuple[int, int]]:
    """Everything if there is little, and else windows spread evenly over it. None spans a gap."""
    stretches, length, budget = recorded.stretches, recorded.length, max(_MOST_SAMPLES // recorded.channels, _BINS)
    if length <= budget:
        yield from ((stretch.first, stretch.end - stretch.first) for stretch in stretches)
        return
    size = max(budget // _WINDOWS, _BINS)
    count = budget // size
    before = [0, *itertools.accumulate(stretch.end - stretch.first for stretch in stretches)]
    for window in range(count):
        place = window * (length - size) // max(count - 1, 1)
        number = bisect.bisect_right(before, place) - 1
        first = stretches[number].first + place - before[number]
        yield first, min(size, stretches[number].end - first)


def _antenna(samples: Array) -> dict[str, Any]:
    sound = samples[np.isfinite(samples)].astype(np.complex128)
    found = {"level_db": None, "peak_db": None, "dc_db": None, "clipped": 0.0}
    if len(sound):
        parts, mean = sound.view(np.float64).reshape(-1, 2), sound.mean()
        constant = bool(np.all(sound == sound[0]))
        found = {
            "level_db": None if constant else _decibels(sound.var()),
            "peak_db": _decibels(np.abs(parts).max() ** 2),
            "dc_db": _decibels(abs(mean) ** 2),
            "clipped": 0.0 if constant else float(np.mean(_at_limit(parts[:, 0]) | _at_limit(parts[:, 1]))),
        }
    return found | {"not_finite": 1 - len(sound) / len(samples)}


def _at_limit(values: Array) -> Array:
    """Clipping piles values up on the highest or lowest, which need not be the type's full scale."""
    clipped = np.zeros(len(values), bool)
    for signed in values, -values:
        top = signed == signed.max()
        if np.count_nonzero(top) >= 4 and len(rest := signed[~top]):
            # Among few levels, or in a file that repeats, the next value is about as common or more so.
            clipped |= top & (np.count_nonzero(top) > 2 * np.count_nonzero(rest == rest.max()))
    return clipped


def _judge(antennas: list[dict[str, Any]]) -> None:
    levels = sorted(antenna["level_db"] for antenna in antennas if antenna["level_db"] is not None)
    for antenna in antennas:
        below = math.inf if antenna["level_db"] is None else levels[len(levels) // 2] - antenna["level_db"]
        antenna["state"] = "dead" if below >= _DEAD_DB else "weak" if below >= _WEAK_DB else "ok"


def _spectrum(windows: list[Array], rate: float | None) -> dict[str, Any]:
    """Welch's average with a Hann window. The bins' powers sum to the antenna's."""
    bins = min(_BINS, max(window.shape[1] for window in windows))
    taper = np.hanning(bins + 2)[1:-1]
    power, count = np.zeros((len(windows[0]), bins)), 0
    for window in windows:
        count += (rows := window.shape[1] // bins)
        for antenna, samples in enumerate(window):
            segments = samples[: rows * bins].reshape(rows, bins)
            power[antenna] += (np.abs(np.fft.fft(np.where(np.isfinite(segments), segments, 0) * taper)) ** 2).sum(0)
    power = np.fft.fftshift(power, axes=1) / (count * bins * np.sum(taper**2))
    return {
        "unit": "Hz" if rate else "cycles per sample",
        "frequencies": (np.fft.fftshift(np.fft.fftfreq(bins)) * (rate or 1)).tolist(),
        "power_db": _table_db(power),
    }


def _subcarriers(recorded: Recorded) -> int | None:
    """Their number, if the recording says that it is in the frequency domain."""
    width = None if recorded.air.get("fft_size") else recorded.air.get("subcarriers")
    return width if type(width) is int and 1 < width <= 2**16 else None


def _by_subcarrier(windows: list[Array], places: list[tuple[int, int]], width: int) -> dict[str, Any]:
    power, counts = np.zeros((len(windows[0]), width)), np.zeros(width)
    for window, (first, count) in zip(windows, places, strict=True):
        subcarrier = (first + np.arange(count)) % width
        counts += np.bincount(subcarrier, minlength=width)
        for antenna, samples in enumerate(window):
            sizes = np.abs(np.where(np.isfinite(samples), samples, 0).astype(np.complex128))
            power[antenna] += np.bincount(subcarrier, sizes**2, width)
    power /= np.maximum(counts, 1) * width
    return {"unit": "subcarrier", "frequencies": list(range(width)), "power_db": _table_db(power)}


def _table_db(power: Array) -> list[list[float | None]]:
    return [[_decibels(value) for value in row] for row in power.tolist()]


def _decibels(power: float) -> float | None:
    return round(10 * math.log10(power), 2) if power > 0 else None
