"""When the radios learn, and from which blocks. All follow from the frames' numbers, so the radios agree unasked."""

from rxpipe import Air, Setup, Span

_FIRST_BLOCKS = 10000
_FRAME_BLOCKS, _LATER_FRAME_BLOCKS = 10, 3  # about so many of a frame are learnt from, during those and after them
_REVIEWS_PER_AGE = 8
_SHORTEST_REALTIME_REVIEW, _LONGEST_REVIEW = 32, 256  # frames


class Timetable:
    """Reviews come at every batch at first, and then ever more seldom. It starts anew when messages were lost."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._rewirings = setup, -1

    def review(self, span: Span) -> Span | None:
        """Takes every input's span. Gives the frames until the next review, if one is due at its start."""
        if self._rewirings != self._setup.rewirings:
            self._rewirings, self._frames, self._due = self._setup.rewirings, 0, span.first
        age, self._frames = self._frames, self._frames + span.count
        if span.first < self._due:
            return None
        # A review costs more than a batch lasts, which only a run that can wait may spend at every batch.
        frames = max(age // 2, _SHORTEST_REALTIME_REVIEW - 1) if self._setup.realtime else age // _REVIEWS_PER_AGE
        self._due = self._setup.air.batch_end(span.first + min(frames, _LONGEST_REVIEW - 1))
        return Span(span.first, self._due - span.first)


class Comb:
    """The positions in a frame that are learnt from. They move along the band from batch to batch."""

    def __init__(self, air: Air) -> None:
        self._air, self._blocks, self._batch = air, 0, -1

    def positions(self, span: Span) -> slice:
        """Takes every input's span."""
        air = self._air
        if self._batch != (batch := span.first // air.batch_frames):
            wanted = _FRAME_BLOCKS if self._blocks < _FIRST_BLOCKS else _LATER_FRAME_BLOCKS
            self._batch, self._step = batch, max(air.frame_blocks // wanted, 1)
        self._blocks += span.count * (air.frame_blocks // self._step)
        return slice(batch % self._step, None, self._step)
