"""The tap from the fast path to the slow one, and the timetable of the subspaces."""

from collections.abc import Iterator

import numpy as np

from rxpipe import Air, Block, Span, setting

from ..assignment import same, sounding_places
from ..formats.samples import unscaled_complex
from ..kernels.arrays import Array, round_up
from ..messages import Frames, Pilots, Soundings
from ..training import require_assigned_pilots

_LEAD_SHARE = 4  # a refresh starts a quarter of its period before it is needed


class Sounding(Block):
    """Picks each frame's sounding samples and one block's pilots, and passes them on once for each refresh."""

    refresh_frames: int = setting(64, "Frames between refreshes of the subspaces.", least=1, most=512)

    inputs = {"pilots": Pilots, "frames": Frames}
    outputs = {"soundings": Soundings}

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)

    def prepare(self) -> None:
        air = self.air
        position, sample = sounding_places(air)
        slot, subcarrier = np.divmod(sample, air.block_subcarriers)
        self._rows = slot * air.subcarriers + position * air.block_subcarriers + subcarrier
        self._period = round_up(self.refresh_frames, air.batch_frames)
        self._lead = round_up(-(-self._period // _LEAD_SHARE), air.batch_frames)
        self._held: list[tuple[Span, Array, Array]] = []
        self._next: tuple[int, int] | None = None  # the frame and its shift
        self._assignment: Array | None = None
        self._due = 0

    def process(self, pilots: Pilots, frames: Frames) -> Iterator[Soundings]:
        span = pilots.span
        if self._held and not (self._next == (span.first, span.shift) and same(pilots.assignment, self._assignment)):
            yield self._release()
        self._next, self._assignment = (span.end, span.shift), pilots.assignment
        samples = frames.samples.reshape(span.count, -1, *frames.samples.shape[3:]).take(self._rows, axis=1)
        samples = unscaled_complex(samples)
        vectors = pilots.vectors[np.arange(span.count), np.arange(span.first, span.end) % self.air.frame_blocks]
        if span.first >= self._due:  # at the start or after a gap, the fast path waits for this frame's own samples
            self._held.append((span.part(span.first, span.first + 1), samples[:1], vectors[:1]))
            yield self._release()
            span, samples, vectors = span.part(span.first + 1, span.end), samples[1:], vectors[1:]
        if span.count:
            self._held.append((span, samples, vectors))
            if span.end + self._lead >= self._due:
                yield self._release()

    def _release(self) -> Soundings:
        (spans, samples, vectors), self._held = zip(*self._held, strict=True), []
        span = Span(spans[0].first, spans[-1].end - spans[0].first, shift=spans[0].shift)
        self._due = round_up(span.end + self._lead + 1, self._period)
        assert self._assignment is not None  # `despread` has refused a stream without
        return Soundings(span, np.concatenate(samples), np.concatenate(vectors), self._assignment, self._due)
