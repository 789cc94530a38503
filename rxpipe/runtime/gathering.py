"""An input that takes one message from every radio at a time."""

import dataclasses
from collections import deque

from ..errors import RunError
from ..message import FOREVER, Message, Span, absent_from_any
from .links import END, Inlet, Wait


class Gathered(Message):
    """The radios' messages for the same frames. The block is given the tuple."""

    parts: tuple[Message, ...]

    def during(self, span: Span) -> "Gathered":
        return Gathered(
            self.span.part(span.first, span.end), tuple(part.during(span) for part in self.parts), absent=self.absent
        )


def as_tuple(message: Message) -> tuple[Message, ...]:
    return message.parts if isinstance(message, Gathered) else (message,)


@dataclasses.dataclass
class Gatherer:
    """Stands in for one `Inlet`, in front of those of all the radios."""

    name: str
    skips: bool  # whether radios may miss messages, so that a set that is not whole is passed over
    inlets: list[Inlet] = dataclasses.field(default_factory=list)
    # Those of the inlet that it waits for.
    wait: Wait = ()
    handover: deque[Message] | None = None

    def __post_init__(self) -> None:
        self._parts: dict[int, Message] = {}

    def waiting(self) -> int | None:
        counts = [count for inlet in self.inlets if (count := inlet.waiting()) is not None]
        return min(counts) if len(counts) == len(self.inlets) else None

    def take(self) -> Message | None:
        while self._fill():
            parts = tuple(self._parts[radio] for radio in range(len(self.inlets)))
            frames = [(FOREVER, 0) if part is END else (part.span.first, part.span.end) for part in parts]
            oldest, newest = frames.index(min(frames)), frames.index(max(frames))
            if oldest == newest:
                self._parts.clear()
                return END if parts[0] is END else Gathered(parts[0].span, parts, absent=absent_from_any(parts))
            if not self.skips:
                raise RunError(
                    f"The radios disagree at input '{self.name}': radio {oldest} sent {_frames_of(parts[oldest])}, "
                    f"and radio {newest} {_frames_of(parts[newest])}. Every radio must send for the same frames."
                )
            del self._parts[oldest]
        return None

    def _fill(self) -> bool:
        for radio, inlet in enumerate(self.inlets):
            if radio not in self._parts:
                if (message := inlet.take()) is None:
                    self.wait, self.handover = inlet.wait, inlet.handover
                    return False
                self._parts[radio] = message
        return True


def _frames_of(message: Message) -> str:
    return "no more" if message is END else f"frames {message.span.first} to {message.span.end - 1}"
