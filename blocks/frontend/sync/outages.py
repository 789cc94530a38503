"""Which radios the input lacked, over the samples that are still needed."""

from collections import deque
from collections.abc import Sequence

from rxpipe import Air, Span

from ...absence import flags
from ...kernels.arrays import Array


class Outages:
    def __init__(self, air: Air) -> None:
        self._air = air
        self._stretches: deque[tuple[Span, Sequence[int]]] = deque()

    def add(self, span: Span, absent: Sequence[int]) -> None:
        if absent:
            self._stretches.append((span, absent))

    def forget_before(self, sample: int) -> None:
        while self._stretches and self._stretches[0][0].end <= sample:
            self._stretches.popleft()

    def during(self, first: int, end: int) -> Array:
        """bool [radio]: absent from any of these samples."""
        touched = (absent for span, absent in self._stretches if span.first < end and span.end > first)
        return flags(self._air, [radio for absent in touched for radio in absent])
