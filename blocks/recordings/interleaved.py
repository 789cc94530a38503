"""Samples that lie in a file in the order of time, with the antennas interleaved."""

import bisect
import dataclasses
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.arrays import Array
from .recorded import Recorded, Stretch


class Bytes(Protocol):
    def read(self, offset: int, size: int) -> Array: ...

    def close(self) -> None: ...


class Piece(NamedTuple):
    """Bytes that are all samples."""

    first: int  # the first one's number in the stream
    offset: int
    size: int
    broken: bool = False  # as in Stretch


@dataclasses.dataclass(kw_only=True)
class Interleaved(Recorded):
    data: Bytes
    pieces: list[Piece]

    def __post_init__(self) -> None:
        self._step = self.channels * self.encoding.size
        if self.pieces and (spare := self.pieces[-1].size % self._step):
            self.ends_inside_sample = True
            self.warnings.append(
                f"{self.path} ends inside a sample: its last has {spare} bytes, where {self.channels} channels of "
                f"{self.encoding.name} take {self._step}. It is cut short, or has another type or number of channels."
            )
        self.pieces = [piece for piece in self.pieces if piece.size >= self._step]
        self.stretches = []
        for piece in self.pieces:
            stretch = Stretch(piece.first, piece.first + piece.size // self._step, piece.broken)
            if self.stretches and self.stretches[-1].end == piece.first and not piece.broken:
                stretch = self.stretches.pop()._replace(end=stretch.end)
            self.stretches.append(stretch)

    def read(self, first: int, count: int) -> Array:
        number = bisect.bisect_right(self.pieces, first, key=lambda piece: piece.first) - 1
        parts, end = [], first + count
        while first < end:
            piece = self.pieces[number]
            stop = min(end, piece.first + piece.size // self._step)
            parts.append(self.data.read(piece.offset + (first - piece.first) * self._step, (stop - first) * self._step))
            first, number = stop, number + 1
        raw = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return self.encoding.decode(raw.view(self.encoding.part).reshape(count, self.channels, 2))

    def close(self) -> None:
        self.data.close()
