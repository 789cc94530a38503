"""What blocks pass to each other."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .air import Air

FOREVER = 2**62  # a frame that no stream reaches


class Span(NamedTuple):
    """The frames that a message holds or is valid for. In a message of slots it counts slots."""

    first: int
    count: int  # type: ignore[assignment]
    arrival: float = 0.0  # time.monotonic() when the last one arrived, or was due
    spacing: float = 0.0  # seconds between arrivals; 0 if they came together
    shift: int = 0  # frames by which its numbers lead the sender's, which choose the pilots, after a restart

    @property
    def end(self) -> int:
        return self.first + self.count

    def part(self, first: int, end: int) -> "Span":
        return Span(first, end - first, self.arrival - (self.end - end) * self.spacing, self.spacing, self.shift)

    def in_slots(self, block_slots: int) -> "Span":
        spacing = self.spacing / block_slots
        return Span(self.first * block_slots, self.count * block_slots, self.arrival, spacing, self.shift)


@dataclass_transform()
@dataclasses.dataclass(eq=False)
class Message:
    """Subclasses are dataclasses of arrays and plain values. Nobody writes to an array once it is sent."""

    span: Span
    # The radios that take no part in any of it, ascending. A block's messages for its input's span inherit them.
    absent: Sequence[int] = dataclasses.field(default=(), kw_only=True)

    # The fields that are laid out [frame, position in frame, ...].
    per_block: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False)

    def during(self, span: Span) -> Self:
        """The part that belongs to some of its frames."""
        if (span.first, span.end) == (self.span.first, self.span.end):
            return self
        rows = slice(span.first - self.span.first, span.end - self.span.first)
        parts = {name: getattr(self, name)[rows] for name in self.per_block}
        return dataclasses.replace(self, span=self.span.part(span.first, span.end), **parts)

    def at_radio(self, radio: int, air: "Air") -> Self:
        """What a central block sends to one radio: all of it, unless the kind cuts out that radio's part."""
        return self

    def cannot_be_cut(self, radio: int, air: "Air") -> Self:
        """The `at_radio` of kinds that mix all radios' antennas. No central block may send one to a radio."""
        raise TypeError(f"{type(self).__name__} cannot be cut by radio")

    def glimpse(self) -> dict[str, Any]:
        """What the live view shows of a message that a sink takes."""
        return {}

    @classmethod
    def joined(cls, bands: Sequence[Self]) -> Self:
        """The whole band from its parts, given in order."""
        whole: dict[str, Any] = {
            name: np.concatenate([getattr(band, name) for band in bands], axis=1) for name in cls.per_block
        }
        return dataclasses.replace(bands[0], absent=absent_from_any(bands), **whole)


class Exchange(NamedTuple):
    """One round between the radios' instances of a block. Yielding it gives back an array from each expected radio."""

    send: Mapping[int, NDArray[Any]]  # by radio
    expect: Sequence[int]


def absent_from_any(messages: Sequence[Message]) -> tuple[int, ...]:
    return tuple(sorted({radio for message in messages for radio in message.absent}))
