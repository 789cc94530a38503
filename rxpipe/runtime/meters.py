"""What is measured about a block while it runs."""

import time
from array import array
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from hdrh.histogram import HdrHistogram

from ..message import Message, Span

_TRACED_CALLS = 20000  # the last ones are kept
_LONGEST_MICROSECONDS = 3600 * 10**6
_MOMENTS = 512


class Meter(msgspec.Struct):
    """Times are seconds. A source's work is its CPU time, and for the rest of its turns it waits for the input."""

    state: str = "starting"  # then working, input, output and done
    port: str = ""  # the one that it waits on
    messages: int = 0
    frames: int = 0  # on its first input
    first: int | None = None  # where that input's first span began
    end: int = 0  # and its latest ended
    began_at: float | None = None  # when a source began on its first message
    work: float = 0.0
    cpu: float = 0.0
    source_wait: float = 0.0
    output_wait: float = 0.0
    bytes_out: int = 0
    fronthaul_scalars: int = 0  # that it sent
    fronthaul_bytes: int = 0
    queue_sum: int = 0  # of the messages seen waiting at each call
    queue_max: int | None = None
    skipped: int = 0  # messages that a slow block had no room for
    blocks: int = 0  # that a sink took
    degraded: int = 0  # those of them that lacked a radio
    absent: dict[int, int] = {}  # those that lacked each radio
    dropped: dict[str, int] = {}
    expected_frames: int | None = None
    paced: bool = False  # whether it is a source that will offer just that many
    glimpse: dict[str, Any] = {}  # of what a sink has taken of late, for the live view

    def count_absent(self, radios: Sequence[int], blocks: int) -> None:
        self.degraded += blocks
        # A new dict, as another thread may be reading the old one.
        self.absent = self.absent | {radio: self.absent.get(radio, 0) + blocks for radio in radios}

    def count_fronthaul(self, message: Message) -> None:
        for value in vars(message).values():
            if isinstance(value, np.ndarray):
                self.fronthaul_scalars += value.size
                self.fronthaul_bytes += value.nbytes


def payload_bytes(message: Message) -> int:
    total = 0
    for name in message.__dataclass_fields__:
        if type(value := getattr(message, name)) is np.ndarray:
            total += value.nbytes
    return total


class CallLog:
    """The start and end of the latest calls, in fixed memory."""

    def __init__(self) -> None:
        self._times = array("d", bytes(16 * _TRACED_CALLS))
        self._count = 0

    def add(self, start: float, end: float) -> None:
        at = self._count % _TRACED_CALLS * 2
        self._times[at], self._times[at + 1] = start, end
        self._count += 1

    @property
    def overflowed(self) -> bool:
        return self._count > _TRACED_CALLS

    def calls(self) -> list[tuple[float, float]]:
        return sorted(zip(self._times[::2], self._times[1::2], strict=True))[max(_TRACED_CALLS - self._count, 0) :]


class Latency(msgspec.Struct):
    """Milliseconds from a frame's arrival to its leaving."""

    percentiles: list[tuple[float, float]]
    moments: list[tuple[float, float, float]]  # a time, and the mean and the worst over the stretch up to it

    def at(self, percentile: float) -> float:
        return dict(self.percentiles)[percentile]


class LatencyLog:
    PERCENTILES = (0, 10, 25, 50, 75, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.99, 100)

    def __init__(self) -> None:
        self._histogram = HdrHistogram(1, _LONGEST_MICROSECONDS, 3)
        self._stretches: deque[list[float]] = deque()  # start, frames, sum, worst
        self._length, self._recent = 0.01, [0.0] * 4

    def add(self, span: Span) -> None:
        now = time.monotonic()
        newest = max(now - span.arrival, 0)
        if span.spacing:
            for frame in range(span.count):
                self._record(newest + frame * span.spacing, 1)
        else:
            self._record(newest, span.count)
        if not self._stretches or now >= self._stretches[-1][0] + self._length:
            self._open_stretch(now)
        spread = (span.count - 1) * span.spacing
        for stretch in self._stretches[-1], self._recent:
            stretch[1] += span.count
            stretch[2] += span.count * (newest + spread / 2)
            stretch[3] = max(stretch[3], newest + spread)

    def take_recent(self) -> list[float]:
        """The mean and the worst in milliseconds, since it was last asked."""
        (_, frames, total, worst), self._recent = self._recent, [0.0] * 4
        return [1e3 * total / max(frames, 1), 1e3 * worst]

    def summary(self) -> Latency | None:
        if not self._stretches:
            return None
        values = self._histogram.get_percentile_to_value_dict(self.PERCENTILES)
        moments = [(start, 1e3 * total / frames, 1e3 * worst) for start, frames, total, worst in self._stretches]
        return Latency([(percentile, values[percentile] / 1e3) for percentile in self.PERCENTILES], moments)

    def _record(self, seconds: float, frames: int) -> None:
        self._histogram.record_value(min(int(seconds * 1e6), _LONGEST_MICROSECONDS), frames)

    def _open_stretch(self, now: float) -> None:
        if len(self._stretches) == _MOMENTS:
            self._length *= 2
            for _ in range(_MOMENTS // 2):
                a, b = self._stretches.popleft(), self._stretches.popleft()
                self._stretches.append([a[0], a[1] + b[1], a[2] + b[2], max(a[3], b[3])])
        self._stretches.append([now, 0, 0, 0])
