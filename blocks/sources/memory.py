"""Samples that a Python program hands over."""

import dataclasses
import time
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from rxpipe import Air, Source, Span, UsageError

from ..assignment import from_listed
from ..kernels.arrays import Array
from ..messages import Samples, Slots
from ..ofdm import front_end_for


class MemorySource(Source):
    """`Receiver.run` makes a subclass whose `given` holds an array, or an iterable of arrays or of `Slots`."""

    outputs = {"slots": Slots, "samples": Samples}
    worker = "source"

    given: ClassVar[tuple[Any]]

    def front_end(self, air: Air) -> str | None:
        return front_end_for(air) if air.fft_size else None

    def check(self, air: Air) -> None:
        (given,) = self.given
        if isinstance(given, np.ndarray):
            _rows(given, air)
        elif not isinstance(given, Iterable):
            raise UsageError(f"The source is of type {type(given).__name__}. Give an array, an iterable or a path.")

    def stream(self) -> Iterator[Slots | Samples]:
        air, (given,), place = self.air, self.given, 0
        frame = air.frame_length if air.fft_size else air.block_slots
        # In time, a preamble leaves the count of frames to the front end.
        left = self.setup.frames * frame if self.setup.frames and not air.fft_size else 2**62
        for item in [given] if isinstance(given, np.ndarray) else given:
            if isinstance(item, Slots) and not air.fft_size:
                message = _checked(item, air)
                place, rows = message.span.first, message.samples
            else:
                message, rows = None, _rows(item, air)
            if rows is None:
                continue
            for start in range(0, min(len(rows), left), frame * air.batch_frames):
                part = rows[start : min(start + frame * air.batch_frames, left)]
                # An iterator may fill the same buffer again while these samples are still in a queue.
                part = np.array(part, _type_of(part), order="C", copy=None if item is given else True)
                span = Span(place + start, len(part), time.monotonic())
                if message:
                    yield dataclasses.replace(message, span=span, samples=part)
                else:
                    yield Samples(span, part) if air.fft_size else Slots(span, part)
            place, left = place + len(rows), left - len(rows)
            if left <= 0:
                return


def _type_of(samples: Array) -> type:
    return np.int16 if samples.dtype == np.int16 else np.complex64


def _checked(slots: Slots, air: Air) -> Slots:
    table = slots.assignment
    if table is not None and not isinstance(table, np.ndarray):
        try:
            table = from_listed(table, air)
        except ValueError as fault:
            raise UsageError(f"The assignment at slot {slots.span.first} is unusable: {fault}. Correct it.") from None
    samples = None if slots.samples is None else _rows(slots.samples, air)
    return dataclasses.replace(slots, samples=samples, assignment=table)


def _rows(item: Any, air: Air) -> Array:
    """[slot, subcarrier, channel], or [sample, channel] in time, with a last axis of I and Q if they are int16."""
    samples = np.asarray(item)
    parts = (2,) if samples.dtype == np.int16 else ()
    if not (parts or np.iscomplexobj(samples)):
        raise UsageError(f"The samples are {samples.dtype}. Give complex ones, or int16 with a last axis of I and Q.")
    row = ((air.channels,) if air.fft_size else (air.subcarriers, air.channels)) + parts
    if samples.shape[-len(row) :] != row:
        axes = "sample, channel" if air.fft_size else "slot, subcarrier, channel"
        raise UsageError(
            f"The samples have the shape {samples.shape}, but [air] needs (…, {', '.join(map(str, row))}): "
            f"[{axes}{', I and Q' * bool(parts)}]. Reshape them, or set air.radios, air.antennas and air.subcarriers."
        )
    return samples.reshape(-1, *row)
