"""The samples that have come and are still needed."""

from collections import deque

import numpy as np

from ...kernels.arrays import Array


class Backlog:
    """An unbroken run of samples from `first` to `end`, in the pieces in which they came."""

    def __init__(self, first: int) -> None:
        self.first = self.end = first
        self._pieces: deque[tuple[int, Array]] = deque()

    def add(self, samples: Array) -> None:
        self._pieces.append((self.end, samples))
        self.end += len(samples)

    def forget_before(self, sample: int) -> None:
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) <= sample:
            self.first += len(self._pieces.popleft()[1])

    def piece_end(self, sample: int) -> int:
        """How far a stretch from this sample can go without a copy."""
        return next(end for start, piece in self._pieces if (end := start + len(piece)) > sample)

    def stretch(self, first: int, end: int) -> Array:
        parts = [
            piece[max(first - start, 0) : end - start]
            for start, piece in self._pieces
            if start < end and start + len(piece) > first
        ]
        return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
