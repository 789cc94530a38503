"""What every format's reader gives."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from ..formats.encodings import Encoding
from ..kernels.arrays import Array


class Stretch(NamedTuple):
    """Samples with none missing among them, by their numbers in the original stream."""

    first: int
    end: int
    broken: bool = False  # whether an unknown number of samples is missing in front


@dataclasses.dataclass(kw_only=True)
class Recorded:
    """A recording whose layout is known. It holds no file open before the first `read`, or after `close`."""

    path: Path  # what messages call it
    format: str
    encoding: Encoding
    channels: int
    channels_from: str  # where that number comes from, for messages
    stretches: list[Stretch] = dataclasses.field(default_factory=list)  # ascending, and none is empty
    files: list[Path] = dataclasses.field(default_factory=list)
    declared_type: bool = False  # whether a person named the type, who may have been wrong
    sample_rate: float | None = None
    start_time: tuple[int, float] | None = None  # of sample 0 by the radio's clock: whole seconds, and a fraction
    air: dict[str, Any] = dataclasses.field(default_factory=dict)
    truth: Path | None = None
    # Of pilots, unchecked, each with the sample from which it holds.
    assignments: list[tuple[int, Any]] = dataclasses.field(default_factory=list)
    to_transmit: bool = False  # a user's own waveform, which no antenna received
    ends_inside_sample: bool = False
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def length(self) -> int:
        """The samples held, on one antenna."""
        return sum(stretch.end - stretch.first for stretch in self.stretches)

    def read(self, first: int, count: int) -> Array:
        """Samples of one stretch: complex64 [sample, channel], or int16 with a last axis of I and Q."""
        raise NotImplementedError

    def absent(self, first: int, end: int) -> tuple[int, ...]:
        """The radios that lack any of these samples of a stretch. `read` gives zeros for them."""
        return ()

    def edges(self, first: int, end: int) -> list[int]:
        """The samples between these two at which the absent radios change."""
        return []

    def close(self) -> None:
        pass
