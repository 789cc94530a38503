"""A recording's assignments of pilots, checked against its air."""

import bisect
import itertools
from collections.abc import Iterator

from rxpipe import Air, Span, UsageError

from ..assignment import from_listed
from ..formats.sigmf_meta import ASSIGNMENT_FIELD
from ..kernels.arrays import Array
from .recorded import Recorded


class Assignments:
    """Each holds from the first frame that starts at or after its sample."""

    def __init__(self, recorded: Recorded, air: Air) -> None:
        self._frames: list[int] = [0]
        self._tables: list[Array | None] = [None]
        if air.training != "assigned-pilots":
            return
        for sample, entries in recorded.assignments:
            try:
                self._tables.append(from_listed(entries, air))
            except ValueError as fault:
                raise UsageError(
                    f"{recorded.path} has an unusable {ASSIGNMENT_FIELD} at sample {sample:,}: {fault}. Correct it, "
                    "or [air]."
                ) from None
            self._frames.append(-(-sample // air.frame_length))
        if self._at(-(-recorded.stretches[0].first // air.frame_length)) is None:
            raise UsageError(
                f'{recorded.path} does not say who sends which pilot, as air.training "assigned-pilots" needs. Give a '
                f"SigMF recording whose first capture has {ASSIGNMENT_FIELD}."
            )

    def during(self, span: Span) -> Iterator[tuple[Span, Array | None]]:
        """Those frames, cut where the assignment changes."""
        changes = self._frames[bisect.bisect(self._frames, span.first) : bisect.bisect_left(self._frames, span.end)]
        for first, end in itertools.pairwise(sorted({span.first, *changes, span.end})):
            yield span.part(first, end), self._at(first)

    def _at(self, frame: int) -> Array | None:
        return self._tables[bisect.bisect(self._frames, frame) - 1]
