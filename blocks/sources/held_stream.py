"""One radio's samples while they wait for the others'."""

import dataclasses
import math
from collections import deque

from ..kernels.arrays import Array


@dataclasses.dataclass
class Piece:
    run: int  # how often the stream had started anew
    first: int  # counted from the start of that run
    samples: Array
    arrival: float
    stamp: tuple[int, int] | None  # the run's latest known position and its time in nanoseconds

    @property
    def end(self) -> int:
        return self.first + len(self.samples)


@dataclasses.dataclass(eq=False)
class Stream:
    name: str
    pieces: deque[Piece] = dataclasses.field(default_factory=deque)
    held_bytes: int = 0
    run: int = 0
    next: int | None = None  # the position after the last sample of this run
    stamp: tuple[int, int] | None = None
    placed: int | None = None  # the run that `offset` holds for
    offset: int = 0  # from its positions to those of the joined stream
    missed_run: int | None = None  # its run when the others started anew without it
    used_until: int = 0  # in the joined stream
    heard_at: float = -math.inf
    restarted_at: float = -math.inf
    silent: bool = False  # it was waited for in vain, or has left, and has sent nothing since
    absent: bool = False
    outages: int = 0
    named: bool = False
    warned: bool = False  # that its samples have no time

    @property
    def ready(self) -> bool:
        return bool(self.pieces) and self.pieces[0].run == self.placed

    @property
    def head(self) -> int:
        return self.pieces[0].first + self.offset

    def drop_before(self, joined_position: int) -> None:
        position = joined_position - self.offset
        while self.pieces and (piece := self.pieces[0]).run == self.placed and piece.first < position:
            if piece.end <= position:
                self.pop()
            else:
                self.held_bytes -= piece.samples[: position - piece.first].nbytes
                piece.first, piece.samples = position, piece.samples[position - piece.first :]

    def pop(self) -> None:
        self.held_bytes -= self.pieces.popleft().samples.nbytes

    def unbroken_end(self, limit: int) -> int:
        """Where the samples that follow on from the first one end, or `limit`."""
        run, end = self.pieces[0].run, self.pieces[0].first
        for piece in self.pieces:
            if (piece.run, piece.first) != (run, end) or end >= limit:
                break
            end = piece.end
        return min(end, limit)
