"""Slots in, whole frames out."""

import logging
import math
import time
from typing import ClassVar, NamedTuple

import numpy as np

from rxpipe import Block, Message, Span, setting

from ..absence import all_finite, flags, not_finite, usable_stretches, zeroed
from ..assignment import same
from ..kernels.arrays import Array, aligned
from ..messages import Frames, Slots
from .screen import CLIPPED_DOC, CLIPPED_SHARE, Screen, spread_rows

_log = logging.getLogger("rxpipe")

_CHEAPER_TO_COPY = 2**21  # bytes; below it, a message's way through the flowgraph costs more than a copy


class _Whole(NamedTuple):
    span: Span
    values: Array  # [frame, ...]
    absent: tuple[int, ...] = ()


class Framer(Block):
    """Gathers slots into whole frames, and counts every frame that is lost.

    From the first slot to the last, each frame is either passed on or counted once: as a "gap" if none of it came,
    as "incomplete" if some did, or as "late". Slots that come twice or out of order are ignored.
    A radio whose samples are not finite, zero or clipped is left out of that frame.
    """

    clipped_share: float = setting(CLIPPED_SHARE, CLIPPED_DOC, above=0, most=1)
    every_sample: bool = setting(False, "Search all samples for NaN, for a receiver that does not notice one itself.")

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
        self._assignment: Array | None = None
        air = self.air
        self._rows = (
            spread_rows(air.block_slots, air.subcarriers) + air.subcarriers * np.arange(air.block_slots)[:, None]
        )
        self._screen = Screen(self.setup, self._rows, air.block_slots * air.subcarriers, self.clipped_share)
        self._nobody = flags(air, ())
        self._absent = self._nobody  # from the open frame

    def process(self, slots: Slots) -> list[Message]:
        size, span, earlier = self.air.block_slots, slots.span, []
        if slots.samples is not None:
            self._user_turns = slots.user_turns
            if not same(slots.assignment, self._assignment):
                earlier = [self._release()] if self._held else []
                self._assignment = slots.assignment
        if self._next_slot is None:
            self._next_slot = span.first - span.first % size
        if span.first < self._next_slot:
            self._warn_of_disorder(span.first)
        elif span.first > self._next_slot:
            self._skip(self._next_slot, span.first)
        slot = max(span.first, self._next_slot)
        self._next_slot = max(span.end, self._next_slot)

        whole: list[_Whole] = []
        while slot < span.end:
            frame = slot // size
            if slot % size or span.end - slot < size:
                end = min((frame + 1) * size, span.end)
                whole += self._gather(slots, slot, end)
            elif slots.samples is None:
                end = span.end - span.end % size
                self._drop(slots.loss or "incomplete", end // size - frame)
            else:
                end = min(self.air.batch_end(frame), span.end // size) * size
                if kept := self._in_time(span.part(slot, end)):
                    samples = slots.samples[kept.first * size - span.first : end - span.first]
                    samples = np.ascontiguousarray(samples).reshape(kept.count, size, *samples.shape[1:])
                    bad = self._screen.bad(samples, kept.first, kept.count, self._absent_from(slots))
                    whole += self._without(kept, self.take_frames(samples), bad)
            slot = end
        return earlier + self._batched(whole)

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

    def message(self, span: Span, values: Array, absent: tuple[int, ...]) -> Message:
        return Frames(span, values, self._user_turns, self._assignment, absent=absent)

    def witnesses(self, values: Array) -> Array | None:
        """The part of what is passed on that is searched for NaN, [frame, ..., channel]."""
        return values if self.every_sample and values.dtype != np.int16 else None

    def _absent_from(self, slots: Slots) -> Array:
        return flags(self.air, slots.absent) if slots.absent else self._nobody

    def _without(self, span: Span, values: Array, bad: Array) -> list[_Whole]:
        """Leaves out the `bad` [frame, radio]."""
        if (witnesses := self.witnesses(values)) is not None and not all_finite(witnesses):
            bad = bad | not_finite(self.setup, span.first, witnesses)
        if not np.count_nonzero(bad):
            return [_Whole(span, values)]
        return [
            _Whole(part, zeroed(self.air, values[rows], absent) if absent else values[rows], absent)
            for part, rows, absent in usable_stretches(self.setup, span, bad)
        ]

    def _batched(self, whole: list[_Whole]) -> list[Message]:
        """While more slots are waiting, small messages are joined: a receiver catches up only on larger ones."""
        ready: list[Message] = []
        for frames in whole:
            if self._held and frames.span.shift != self._held[-1].span.shift:
                ready.append(self._release())
            joins = frames.values.nbytes <= _CHEAPER_TO_COPY and bool(self.setup.waiting or self._held)
            last = self._held[-1] if self._held else None
            if last and not (joins and frames.span.first == last.span.end and frames.absent == last.absent):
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
        return self.message(span, np.concatenate([frames.values for frames in held]), held[0].absent)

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

    def _gather(self, slots: Slots, first: int, end: int) -> list[_Whole]:
        """Adds some slots to the open frame, and returns it if they complete it."""
        size, samples, values = self.air.block_slots, slots.samples, None
        if samples is None:
            self._intact, self._loss = False, self._loss or slots.loss
        elif self._intact or first % size == 0:
            self._intact = True
            samples = samples[first - slots.span.first : end - slots.span.first]
            self._pick(first % size, samples, slots)
            values = self.take_slots(first % size, samples)
        if end % size:
            return []
        loss, self._intact, self._loss = self._loss, False, ""
        if values is None:
            self._drop(loss or "incomplete", 1)
            return []
        if not (span := self._in_time(slots.span.part(end - size, end))):
            return []
        return self._without(span, values, self._screen.bad(self._picked, span.first, 1, self._absent, picked=True))

    def _pick(self, first: int, samples: Array, slots: Slots) -> None:
        """Keeps what the open frame is judged by, since its slots may not be kept."""
        if first == 0:
            self._picked, self._absent = np.empty((*self._rows.shape, *samples.shape[2:]), samples.dtype), self._nobody
        if slots.absent:
            self._absent = self._absent | self._absent_from(slots)
        own = slice(first, first + len(samples))
        self._picked[own] = samples.reshape(-1, *samples.shape[2:])[self._rows[own] - first * self.air.subcarriers]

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
