"""What a device has given and the receiver has not yet taken."""

import threading
from collections import deque

from rxpipe import Span

from ..messages import Samples


class Backlog:
    """Passes samples between threads. Beyond `room` of them it drops the oldest, and says so in their place."""

    def __init__(self, room: int, news: threading.Event) -> None:
        self._room, self._news, self._lock = room, news, threading.Lock()
        self._waiting: deque[Samples] = deque()
        self._held = 0
        self._dropped: Samples | None = None

    def put(self, samples: Samples) -> None:
        with self._lock:
            self._waiting.append(samples)
            self._held += samples.span.count
            while self._held > self._room and len(self._waiting) > 1:
                oldest = self._oldest()
                before = self._dropped or oldest
                span = Span(before.span.first, oldest.span.end - before.span.first, *oldest.span[2:])
                self._dropped = Samples(span, None, "late", before.broken or oldest.broken)
        self._news.set()

    def take(self) -> Samples | None:
        with self._lock:
            dropped, self._dropped = self._dropped, None
            return dropped or (self._oldest() if self._waiting else None)

    def _oldest(self) -> Samples:
        self._held -= self._waiting[0].span.count
        return self._waiting.popleft()
