"""When a source that can be held back lets its frames go."""

import time
from collections.abc import Iterator

from .block import Setup
from .message import Span

_LONGEST_SLEEP = 0.05
_OVERSLEEP = 1.2e-4  # about how late a sleep ends


def _wait_until(moment: float) -> None:
    if (remaining := moment - time.monotonic()) > _OVERSLEEP:
        time.sleep(remaining - _OVERSLEEP)
    while time.monotonic() < moment:
        pass


def paced_spans(setup: Setup, first: int, end: int, period: float | None = None) -> Iterator[tuple[Span, bool]]:
    """Frames `first` to `end` in spans, each with whether it is in time. A late span should be skipped.

    In real time a span holds the frames that are due, and its arrival is when they were due, so a stall
    shows as latency. Otherwise spans are whole batches, at once. `period` is the mean seconds from frame to frame,
    where preambles make that longer than a frame.
    """
    air, frame = setup.air, first
    period = period or air.frame_seconds
    zero = time.monotonic()
    if setup.began_at is not None:  # after a restart it joins the clock, perhaps only in a later call's frames
        zero, frame = setup.began_at, first + int((zero - setup.began_at) / period)
        setup.began_at = zero + (end - first) * period if frame >= end else None
    while frame < end and not setup.stopping.is_set():
        now, stop = time.monotonic(), min(air.batch_end(frame), end)
        if not setup.realtime:
            yield Span(frame, stop - frame, now), True
            frame = stop
            continue
        due = first + int((now - zero) / period)
        if due <= frame:
            _wait_until(min(zero + (frame + 1 - first) * period, now + _LONGEST_SLEEP))
            continue
        # The last tenth of the allowed delay is left for the way to the framer.
        stale = min(first + int((now - zero - 0.9 * setup.max_delay) / period), due - 1, end)
        in_time = stale <= frame
        stop = min(stop, due) if in_time else stale
        yield Span(frame, stop - frame, zero + (stop - first) * period, period), in_time
        frame = stop
