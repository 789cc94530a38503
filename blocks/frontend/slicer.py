"""Samples in the frequency domain in, slots out."""

import numpy as np

from rxpipe import Block, Span
from rxpipe.errors import RunError

from ..kernels.arrays import Array
from ..messages import Samples, Slots


class Slicer(Block):
    """Cuts a stream into slots by the samples' numbers. A slot that lacks any sample is lost."""

    inputs = {"samples": Samples}
    outputs = {"slots": Slots}

    def prepare(self) -> None:
        self._next: int | None = None
        self._begun: Array | None = None  # the start of the slot that `_next` lies in
        self._end: int | None = None
        self._told = 0  # the slots before this one have been passed on or reported lost

    def process(self, samples: Samples) -> list[Slots]:
        width, span, values = self.air.subcarriers, samples.span, samples.samples
        if samples.broken and self._next is not None:
            raise RunError(
                "The input lost an unknown number of samples, and without a preamble the slots cannot be found "
                "again. Send sample numbers or time tags with the stream, or use the time domain with air.preamble."
            )
        if self._end is None and self.setup.frames:
            self._end = (span.first // self.air.frame_length + self.setup.frames) * self.air.block_slots
        begun = self._begun if span.first == self._next else None
        self._next, self._begun = span.end, None
        first, end = -(-span.first // width), span.end // width
        if values is None:
            return self._limited([(span.first // width, -(-span.end // width), None)], span, samples.loss)
        parts: list[tuple[int, int, Array | None]] = []
        if span.first % width:
            head = None if begun is None else np.concatenate([begun, values[: first * width - span.first]])
            if first > end:
                self._begun = head
                return []
            parts.append((first - 1, first, head))
        parts.append((first, end, values[first * width - span.first : end * width - span.first]))
        if span.end % width:
            self._begun = values[end * width - span.first :].copy()
        return self._limited(parts, span, "incomplete")

    def _limited(self, parts: list[tuple[int, int, Array | None]], span: Span, loss: str) -> list[Slots]:
        width, found = self.air.subcarriers, []
        for start, end, values in parts:
            first = max(start, self._told)
            if (count := min(end, end if self._end is None else self._end) - first) > 0:
                self._told = first + count
                last = span.part(span.first, min((first + count) * width, span.end))
                slots = Span(first, count, last.arrival, span.spacing * width)
                if values is None:
                    found.append(Slots(slots, None, loss))
                else:
                    found.append(Slots(slots, values[: count * width].reshape(count, width, *values.shape[1:])))
        return found
