"""Slots in, whole frames out."""

import logging
import math
import time
from typing import ClassVar, NamedTuple

import numpy as np

from rxpipe import Block, Message, Span

from ..kernels.arrays import Array, aligned
from ..messages import Frames, Slots

_log = logging.getLogger("rxpipe")

_CHEAPER_TO_COPY = 2**21  # bytes; below it, a message's way through the flowgraph costs more than a copy


class _Whole(NamedTuple):
    span: Span
    values: Array  # [frame, ...]


class Framer(Block):
    """Gathers slots into whole frames, and counts every frame that is lost.

    From the first slot to the last, each frame is either passed on or counted once: as a "gap" if none of it came,
    as "incomplete" if some did, or as "late". Slots that come twice or out of order are ignored.
    """

    inputs = {"slots": Slots}
    outputs: ClassVar[dict[str, type[Message]]] = {"frames": Frames}

    def prepare(self) -> None:
        self._next_slot: int | None = None
        # The open frame is the one that `_next_slot` lies inside: whether it has every slot so far, and if not, why.
        self._intact, self._loss = False, ""
        self._last_passed = -math.inf
        self._warned_of_disorder = False
        self._held: list[_Whole] = []
        self._user_turns: Array | None = None

    def process(self, slots: Slots) -> list[Message]:
        size, span = self.air.block_slots, slots.span
        if slots.samples is not None:
            self._user_turns = slots.user_turns
        if self._next_slot is None:
            self._next_slot = span.first - span.first % size
        if span.first < self._next_slot:
            self._warn_of_disorder(span.first)
        elif span.first > self._next_slot:
            self._skip(self._next_slot, span.first)
        slot = max(span.first, self._next_slot)
        self._next_slot = max(span.end, self._next_slot)

        whole: list[_Whole | None] = []
        while slot < span.end:
            frame = slot // size
            if slot % size or span.end - slot < size:
                end = min((frame + 1) * size, span.end)
                whole.append(self._gather(slots, slot, end))
            elif slots.samples is None:
                end = span.end - span.end % size
                self._drop(slots.loss or "incomplete", end // size - frame)
            else:
                end = min(self.air.batch_end(frame), span.end // size) * size
                if kept := self._in_time(span.part(slot, end)):
                    samples = slots.samples[kept.first * size - span.first : end - span.first]
                    whole.append(_Whole(kept, self.take_frames(samples.reshape(kept.count, size, *samples.shape[1:]))))
            slot = end
        return self._batched([frames for frames in whole if frames is not None])

    def finish(self) -> None:
        if self._next_slot is not None:
            self._skip(self._next_slot, self._next_slot + -self._next_slot % self.air.block_slots)
            self._next_slot = None

    def take_frames(self, samples: Array) -> Array:
        """What to pass on for frames that came whole."""
        return samples

    def take_slots(self, first: int, samples: Array) -> Array | None:
        """Takes a frame's next slots, from its slot `first`. After the last, it gives what `take_frames` would."""
        if first == 0:
            self._gathered = aligned((1, self.air.block_slots, *samples.shape[1:]), samples.dtype)
        np.copyto(self._gathered[0, first : first + len(samples)], samples)
        return self.take_frames(self._gathered) if first + len(samples) == self.air.block_slots else None

    def message(self, span: Span, values: Array) -> Message:
        return Frames(span, values, self._user_turns)

    def _batched(self, whole: list[_Whole]) -> list[Message]:
        """While more slots are waiting, small messages are joined: a receiver catches up only on larger ones."""
        ready: list[Message] = []
        for frames in whole:
            if self._held and frames.span.shift != self._held[-1].span.shift:
                ready.append(self._release())
            joins = frames.values.nbytes <= _CHEAPER_TO_COPY and bool(self.setup.waiting or self._held)
            if self._held and not (joins and frames.span.first == self._held[-1].span.end):
                ready.append(self._release())
            self._held.append(frames)
            if not joins or frames.span.end % self.air.batch_frames == 0:
                ready.append(self._release())
        return [*ready, self._release()] if self._held and not self.setup.waiting else ready

    def _release(self) -> Message:
        held, self._held = self._held, []
        if len(held) == 1:
            return self.message(*held[0])
        first, last = held[0].span, held[-1].span
        spacing = (last.arrival - first.part(first.first, first.first + 1).arrival) / (last.end - first.first - 1)
        span = Span(first.first, last.end - first.first, last.arrival, spacing, last.shift)
        return self.message(span, np.concatenate([frames.values for frames in held]))

    def _skip(self, first: int, end: int) -> None:
        """Accounts for slots that never came."""
        size = self.air.block_slots
        boundary = first + -first % size
        if first < boundary <= end:
            self._drop(self._loss or "incomplete", 1)
            self._intact, self._loss = False, ""
        self._drop("gap", (end - boundary) // size)
        if end % size:
            self._intact = False

    def _gather(self, slots: Slots, first: int, end: int) -> _Whole | None:
        """Adds some slots to the open frame, and returns it if they complete it."""
        size, samples, values = self.air.block_slots, slots.samples, None
        if samples is None:
            self._intact, self._loss = False, self._loss or slots.loss
        elif self._intact or first % size == 0:
            self._intact = True
            values = self.take_slots(first % size, samples[first - slots.span.first : end - slots.span.first])
        if end % size:
            return None
        loss, self._intact, self._loss = self._loss, False, ""
        if values is None:
            self._drop(loss or "incomplete", 1)
            return None
        span = self._in_time(slots.span.part(end - size, end))
        return span and _Whole(span, values)

    def _in_time(self, slots: Span) -> Span | None:
        """The frames that these slots make up, less those that are late."""
        size = self.air.block_slots
        span = Span(slots.first // size, slots.count // size, slots.arrival, slots.spacing * size, slots.shift)
        if not (late := self._late_frames(span) if self.setup.realtime else 0):
            return span
        self._drop("late", late)
        return span.part(span.first + late, span.end) if late < span.count else None

    def _late_frames(self, span: Span) -> int:
        now = time.monotonic()
        spare = self.setup.max_delay - (now - span.arrival)
        if spare >= 0:
            in_time = int(spare / span.spacing) + 1 if span.spacing else span.count
        elif now - self._last_passed >= self.setup.max_delay:
            in_time = span.count  # a receiver that is always behind must still deliver something
        else:
            return span.count
        self._last_passed = now
        return max(span.count - in_time, 0)

    def _drop(self, cause: str, frames: int) -> None:
        if frames > 0:
            self.setup.dropped[cause] += frames * self.air.frame_blocks

    def _warn_of_disorder(self, slot: int) -> None:
        if not self._warned_of_disorder:
            _log.warning("Slot %d came twice or out of order. Such slots are ignored.", slot)
            self._warned_of_disorder = True
