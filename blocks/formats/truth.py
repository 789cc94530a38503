"""The truth file beside a generated recording: one line of JSON, then a record for each run of frames."""

import json
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rxpipe import Air, Span, UsageError

from ..kernels.arrays import Array
from ..memory import require_room
from ..messages import Truth
from .samples import raw_bytes

VERSION = 1

_FORMAT = "rxpipe-truth"
_MOST_HEADER_BYTES = 4096
# The [air] keys that give the arrays their shape and meaning.
_AIR_KEYS = (
    "radios",
    "antennas",
    "users",
    "subcarriers",
    "block_subcarriers",
    "block_slots",
    "pilot_length",
    "modulation",
    "training",
    "data_symbols",
    "sounding_subcarriers",
)
_RECORD = struct.Struct("<QQQdQ")  # first frame, frames, steady until, noise power, whether statistics follow

_Layout = dict[str, tuple[str, tuple[int, ...]]]


def _statistics_layout(air: Air) -> _Layout:
    return {
        "direct": ("<c8", (air.users, air.channels)),
        "scattered": ("<c8", (air.users, air.radios, air.antennas, air.antennas)),
    }


def _frames_layout(air: Air, frames: int) -> _Layout:
    blocks = (frames, air.frame_blocks)
    return {
        "channels": ("<c8", (*blocks, air.users, air.channels)),
        "sent": ("u1", (*blocks, air.data_samples, air.users)),
        "active": ("?", (*blocks, air.users)),
    }


class TruthEncoder:
    """Turns messages into the file's bytes. Statistics are stored only when they change."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._previous: Truth | None = None

    def encode(self, truth: Truth) -> list[memoryview]:
        air, previous, parts = self._air, self._previous, []
        if previous is None:
            header = {"format": _FORMAT, "version": VERSION, "air": {key: getattr(air, key) for key in _AIR_KEYS}}
            header |= {"shifted": True} if truth.shifted else {}
            parts.append(memoryview(json.dumps(header).encode() + b"\n"))
        layout = _statistics_layout(air)
        changed = previous is None or not all(np.array_equal(getattr(truth, n), getattr(previous, n)) for n in layout)
        span = truth.span
        parts.append(memoryview(_RECORD.pack(span.first, span.count, truth.steady_until, truth.noise_power, changed)))
        for name, (dtype, shape) in ((layout if changed else {}) | _frames_layout(air, span.count)).items():
            parts.append(raw_bytes(np.asarray(getattr(truth, name), dtype).reshape(shape)))
        self._previous = truth
        return parts


def check_truth(path: Path, air: Air | None = None) -> int:
    """Checks a file's version, and that it fits `air` if that is given. Returns where its records start."""
    try:
        with path.open("rb") as file:
            line = file.readline(_MOST_HEADER_BYTES)
        header = json.loads(line)
    except OSError as error:
        raise _unusable(path, f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT or type(header.get("version")) is not int:
        raise _unusable(path, "is not a truth file")
    if header["version"] > VERSION:
        raise _unusable(path, f"has format version {header['version']}, which needs a newer rxpipe")
    if not isinstance(stored := header.get("air"), dict):
        raise _unusable(path, "is damaged")
    stored = {"training": "random-pilots"} | stored
    for key in _AIR_KEYS if air else ():
        if stored.get(key) != getattr(air, key):
            raise _unusable(path, f"was made with air.{key}={stored.get(key)}, but this run has {getattr(air, key)}")
    return len(line)


class TruthReader:
    """Reads forwards only, one record at a time."""

    def __init__(self, path: Path, air: Air) -> None:
        start = check_truth(path, air)
        self._path, self._air = path, air
        self._file = path.open("rb")
        self._shifted = json.loads(self._file.read(start)).get("shifted") is True
        self._statistics: dict[str, Any] = {}
        self._record: Truth | None = None

    def covering(self, span: Span) -> Iterator[Truth]:
        """The truth of these frames, in as many parts as it was stored in."""
        frame = span.first
        while frame < span.end:
            if self._record is None or self._record.span.end <= frame:
                self._record = self._record_with(frame)
            part = span.part(frame, min(span.end, self._record.span.end))
            rows = slice(frame - self._record.span.first, part.end - self._record.span.first)
            per_block = {name: getattr(self._record, name)[rows] for name in Truth.per_block}
            yield Truth(**{**vars(self._record), **per_block, "span": part})
            frame = part.end

    def before(self, frame: int) -> Iterator[Truth]:
        """The unread records that start before this frame, for a reader that cannot tell which will be needed."""
        while len(head := os.pread(self._file.fileno(), _RECORD.size, self._file.tell())) == _RECORD.size:
            if (first := _RECORD.unpack(head)[0]) >= frame:
                return
            yield self._record_with(first)

    def close(self) -> None:
        self._file.close()

    def _record_with(self, frame: int) -> Truth:
        while len(head := self._file.read(_RECORD.size)) == _RECORD.size:
            first, count, steady_until, noise_power, has_statistics = _RECORD.unpack(head)
            statistics, frames = _statistics_layout(self._air), _frames_layout(self._air, count)
            size = _size(frames) + (_size(statistics) if has_statistics else 0)
            left = os.fstat(self._file.fileno()).st_size - self._file.tell()
            if first > frame or size > left or not (has_statistics or self._statistics):
                break
            require_room(size, f"A record of {self._path}", "Move it away to run without scoring")
            if has_statistics:
                self._statistics = self._arrays(statistics)
            if frame < first + count:
                fields: dict[str, Any] = self._statistics | self._arrays(frames) | {"shifted": self._shifted}
                return Truth(Span(first, count), noise_power=noise_power, steady_until=steady_until, **fields)
            self._file.seek(_size(frames), os.SEEK_CUR)
        raise _unusable(self._path, f"has nothing for frame {frame}: it is cut short, or not of this recording")

    def _arrays(self, layout: _Layout) -> dict[str, Array]:
        arrays = {name: np.empty(shape, dtype) for name, (dtype, shape) in layout.items()}
        for array in arrays.values():
            self._file.readinto(raw_bytes(array))
        return arrays


def _size(layout: _Layout) -> int:
    return sum(np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in layout.values())


def _unusable(path: Path, reason: str) -> UsageError:
    return UsageError(f"{path} {reason}. Move it away to run without scoring.")
