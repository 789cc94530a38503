"""Turns a sound stream into a faulty one, frame by frame, and counts what it did."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rxpipe import Air, Span

from ..kernels import random
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from .draws import Draws, Purpose, uniform
from .faults import MESSAGE_KEYS, FaultOrders, Faults

_CLIP_LEVEL = 0.25  # of the RMS level; about seven values in ten lie beyond it
_FLOAT_RAIL = 8.0  # times the RMS level, for samples that have no full scale
_FATES = ("dropped_messages", "malformed_messages", "delayed_messages", "duplicated_messages", "")
_COUNTS = (*_FATES[:-1], "nan_frames", "clipped_frames", "outage_frames", "stalls", "lost_blocks", "degraded_blocks")


class Parcel(NamedTuple):
    """One message of one stream."""

    stream: int
    span: Span  # in slots, or in samples
    samples: Array | None  # None if it is lost
    absent: tuple[int, ...] = ()  # the radios that are out, whose samples are zeros
    damage: float | None = None  # from 0 to 1 if it is to be malformed, to choose how


def load_injector() -> None:
    """For `prepare`, so that nothing compiles during the stream."""
    load_kernels(random.SCHEDULE_KERNELS, random.NOISE_KERNELS)


class Injector:
    """A fault depends on the seed and its place alone. `streams` is 1, or the number of radios."""

    def __init__(self, orders: FaultOrders, air: Air, streams: int = 1) -> None:
        self.faults, self._air, self._streams = Faults(**orders.table), air, streams
        self._draws, self._last_frame = Draws(orders.seed), orders.frames - 1
        self._slots_per_message = orders.slots_per_message or air.block_slots
        self._radios = np.arange(air.radios)
        self._limits = np.cumsum([getattr(self.faults, key) for key in MESSAGE_KEYS])
        self._outage_frames = max(round(self.faults.outage_seconds / air.frame_seconds), 1)
        self._outage_start = (self._chances(Purpose.OUTAGE_START, 1, self._radios)[0] * self._outage_frames).astype(int)
        self._held: defaultdict[int, list[Parcel]] = defaultdict(list)  # by the frame that they follow
        self._counts: Counter[str] = Counter()

    def report(self) -> dict[str, dict[str, int]]:
        return {"injected": {key: int(self._counts[key]) for key in _COUNTS}}

    def stall(self, frame: int) -> float:
        """Seconds to pause before this frame."""
        if not (self.faults.stall and self._chances(Purpose.STALL, 1, frame)[0, 0] < self.faults.stall):
            return 0.0
        self._counts["stalls"] += 1
        return self.faults.stall_seconds

    def parcels(self, frame: int, span: Span, samples: Array) -> list[Parcel]:
        """What leaves in place of one frame, whose slots or samples in time `span` counts."""
        out = self._out(frame)
        samples, bad = self._spoilt(frame, samples, out)
        absent, width = tuple(np.flatnonzero(out).tolist()), self._air.channels // self._streams
        silent, bad = np.asarray(out.reshape(self._streams, -1).all(axis=1)), bad.reshape(self._streams, -1)
        parcels, most = [], math.ceil(span.count * self._slots_per_message / self._air.block_slots)
        for start in range(0, span.count, most):
            part = span.part(span.first + start, min(span.first + start + most, span.end))
            for stream, (fate, detail) in enumerate(self._fates(frame, start)):
                own = _channels(samples[start : start + most], stream * width, width)
                parcel = Parcel(stream, part, own, absent)
                fate = "" if silent[stream] else fate
                self._counts[fate] += 1
                if silent[stream] or fate == "dropped_messages":
                    parcel = Parcel(stream, part, None)
                elif fate == "malformed_messages":
                    parcel = parcel._replace(damage=detail)
                elif fate == "delayed_messages":
                    self._held[frame + 1 + int(detail * self.faults.delay_frames)].append(parcel)
                    continue
                bad[stream] |= parcel.samples is None or parcel.damage is not None
                parcels += [parcel] * (2 if fate == "duplicated_messages" else 1)
        if bad.any():
            self._counts["lost_blocks" if bad.all() else "degraded_blocks"] += self._air.frame_blocks
        return parcels + self.overdue(frame, span.arrival)

    def holds_any(self) -> bool:
        return bool(self._held)

    def overdue(self, frame: int, arrival: float) -> list[Parcel]:
        """The delayed messages that were to follow this frame or an earlier one."""
        due = [parcel for after in sorted(self._held) if after <= frame for parcel in self._held.pop(after)]
        return [parcel._replace(span=parcel.span._replace(arrival=arrival)) for parcel in due]

    def _chances(self, purpose: Purpose, count: int, *counters: Array | int) -> Array:
        """[count, combination of the counters]"""
        return uniform(self._draws.keys(purpose, *counters), count).T

    def _fates(self, frame: int, start: int) -> Iterator[tuple[str, float]]:
        """For each stream. The first and last frames are spared, or a receiver could not tell what it missed."""
        if not self._limits[-1] or frame in (0, self._last_frame):
            return iter([("", 0.0)] * self._streams)
        chances, details = self._chances(Purpose.MESSAGE_FAULT, 2, frame, start, np.arange(self._streams))
        return zip((_FATES[kind] for kind in self._limits.searchsorted(chances, "right")), details, strict=True)

    def _out(self, frame: int) -> Array:
        """Bool [radio]"""
        out = np.zeros(self._air.radios, bool)
        if self.faults.outage:
            stretches = (frame + self._outage_start) // self._outage_frames
            out |= self._chances(Purpose.OUTAGE, 1, self._radios, stretches)[0] < self.faults.outage
        middle = (frame + 0.5) * self._air.frame_seconds  # so that times on a frame's edge cannot round either way
        for radio, start, end in self.faults.outages:
            out[radio] |= start <= middle < end
        self._counts["outage_frames"] += out.sum()
        return out

    def _spoilt(self, frame: int, samples: Array, out: Array) -> tuple[Array, Array]:
        """The samples, copied if any change, and bool [radio]: whose are of no use."""
        air, nan, clipped = self._air, np.zeros_like(out), np.zeros_like(out)
        if self.faults.corrupt_nan or self.faults.corrupt_clip:
            for_nan, for_clip, place, antenna = self._chances(Purpose.SAMPLE_FAULT, 4, frame, self._radios)
            nan = (for_nan < self.faults.corrupt_nan) & ~out
            clipped = (for_clip < self.faults.corrupt_clip) & ~out
            self._counts.update(nan_frames=nan.sum(), clipped_frames=clipped.sum())
        if (bad := out | nan | clipped).any():
            samples = samples.copy()
        for radio in np.flatnonzero(bad).tolist():
            own = _channels(samples, radio * air.antennas, air.antennas)
            if out[radio]:
                own[:] = 0
            if clipped[radio]:
                _overdrive(own)
            if nan[radio]:
                length = len(own) // air.block_slots
                start = int(place[radio] * air.block_slots) * length
                own[start : start + length, ..., int(antenna[radio] * air.antennas)] = complex(np.nan, np.nan)
        return samples, bad


def _channels(samples: Array, first: int, count: int) -> Array:
    own = slice(first, first + count)
    return samples[..., own] if np.iscomplexobj(samples) else samples[..., own, :]


def _overdrive(samples: Array) -> None:
    """In place, as if the gain in front of the converter were far too high."""
    floats = np.iscomplexobj(samples)
    values = samples.view(np.float32) if floats else samples
    level = math.sqrt(np.square(values, dtype=np.float64).mean()) or 1.0
    rail = _FLOAT_RAIL * level if floats else np.iinfo(np.int16).max
    values[:] = np.clip(values / (_CLIP_LEVEL * level), -1, 1) * rail
