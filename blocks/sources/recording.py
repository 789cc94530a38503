"""Plays a recording."""

import dataclasses
import functools
import itertools
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rxpipe import Air, Message, Source, Span, UsageError, setting
from rxpipe.pacing import paced_spans

from ..formats.truth import TruthReader, check_truth
from ..messages import Samples, Slots, Truth
from ..ofdm import front_end_for, preamble_length
from ..recordings import raw
from ..recordings.assignments import Assignments
from ..recordings.opening import open_file
from ..recordings.options import Options
from ..recordings.recorded import Recorded, Stretch
from ..recordings.side_by_side import side_by_side
from ..recordings.survey import survey

_log = logging.getLogger("rxpipe")

_FRAMES_EARLY = 2  # the truth's lead, as a radio with a slow clock ends its frames before the count does


def _touched(stretch: Stretch, air: Air) -> range:
    """The frames that have any of these samples, if the stream is nothing but frames."""
    return range(stretch.first // air.frame_length, -(-stretch.end // air.frame_length))


def _whole(stretch: Stretch, air: Air) -> range:
    return range(-(-stretch.first // air.frame_length), stretch.end // air.frame_length)


class Recording(Options, Source):
    """Reads SigMF, raw, GNU Radio, WAV, NumPy or MATLAB files, and the truth if `generate` stored it."""

    path: str | list[str] = setting(dataclasses.MISSING, "The file, or a list with one for each radio or antenna.")

    outputs = {"slots": Slots, "samples": Samples, "truth": Truth}
    paced = True
    optional = ("truth",)

    def files(self) -> list[Path]:
        return [file for part in self._parts for file in part.files]

    def air_settings(self) -> dict[str, Any]:
        return dict(side_by_side(self._parts).air)

    def stated_sample_rate(self) -> float | None:
        return side_by_side(self._parts).sample_rate

    def front_end(self, air: Air) -> str | None:
        return front_end_for(air) if air.fft_size else None

    def offers(self, port: str) -> bool:
        return self._truth_file is not None if port == "truth" else port in self.outputs

    def check(self, air: Air) -> None:
        for part in self._parts:
            if part.to_transmit:
                raise UsageError(
                    f"{part.path}: it holds waveform, not antenna samples. Give a recording as the input: this file is "
                    "for a user's radio to play."
                )
        recorded = self._recorded_for(air)
        if recorded.channels != air.channels:
            raise UsageError(
                f"{recorded.path} has {recorded.channels} channels ({recorded.channels_from}), but air.radios × "
                f"air.antennas is {air.radios} × {air.antennas} = {air.channels}. Make them agree with "
                "--set air.radios=… and --set air.antennas=…"
            )
        longest = max((stretch.end - stretch.first for stretch in recorded.stretches), default=0)
        if longest < air.frame_length or not (air.fft_size or any(_whole(s, air) for s in recorded.stretches)):
            raise UsageError(
                f"{recorded.path} holds no whole frame: it has {recorded.length:,} samples on each antenna, and a "
                f"frame takes {air.frame_length:,} with no gap. Record for longer, or check air.subcarriers and "
                "air.block_slots."
            )
        if not air.fft_size and (broken := [stretch for stretch in recorded.stretches if stretch.broken]):
            raise UsageError(
                f"The time in {recorded.path} jumps at sample {broken[0].first:,}, and without a preamble the slots "
                "cannot be found again. In SigMF, give each capture its place as core:global_index."
            )
        if self._truth_file:
            check_truth(self._truth_file)
        Assignments(recorded, air)

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        air = self.air
        self._recorded = self._recorded_for(air)
        self._assignments = Assignments(self._recorded, air)
        stretches = self._recorded.stretches
        extent = Stretch(stretches[0].first, stretches[-1].end + self._recorded.ends_inside_sample)
        self._frames = _touched(extent, air)[: self.setup.frames]
        self._warn()
        wanted = self._truth_file if self.setup.wants("truth") else None
        self._truth = TruthReader(wanted, air) if wanted else None

    def expected_frames(self) -> int:
        if not self.air.fft_size:
            return len(self._frames)
        stretches = self._recorded.stretches
        frames = max(self._frames_before(stretches[-1].end) - self._frames_before(stretches[0].first), 1)
        return min(frames, self.setup.frames or frames)

    def stream(self) -> Iterator[Message]:
        return self._stream_samples() if self.air.fft_size else self._stream_slots()

    def survey(self) -> dict[str, Any]:
        """What `rxpipe inspect` shows."""
        found = survey(side_by_side(self._parts))
        if self.channels is None and any(part.format == raw.FORMAT for part in self._parts):
            found["warnings"].append("A raw file is read as one antenna. If it has more, add --set source.channels=N.")
        return found

    def close(self) -> None:
        self._recorded.close()
        if self._truth:
            self._truth.close()

    @functools.cached_property
    def _parts(self) -> list[Recorded]:
        if not self.path:
            raise UsageError("source.path is empty. Give a recording.")
        names = [self.path] if isinstance(self.path, str) else self.path
        return [part for name in names for part in open_file(name, self)]

    @property
    def _truth_file(self) -> Path | None:
        return self._parts[0].truth if len(self._parts) == 1 else None

    def _recorded_for(self, air: Air) -> Recorded:
        """Raw files that do not say otherwise share the antennas equally."""
        parts = self._parts
        if self.channels is None and air.channels % len(parts) == 0:
            share = Options(datatype=self.datatype, channels=air.channels // len(parts))
            parts = [raw.open_raw(part.path, share) if part.format == raw.FORMAT else part for part in parts]
        return side_by_side(parts, air.antennas)

    def _warn(self) -> None:
        recorded, last = self._recorded, self._recorded.stretches[-1]
        for warning in recorded.warnings:
            _log.warning("%s", warning)
        rate = None if self.air.fft_size or recorded.air else recorded.sample_rate
        if rate and not self.air.has_rate(rate):
            _log.warning(
                "%s has %s samples a second, but [air] makes it %s. It is read as subcarriers: correct air.slot_rate, "
                "or set air.fft_size and air.cyclic_prefix if the samples are in time.",
                recorded.path,
                f"{rate:,.0f}",
                f"{self.air.stream_rate:,.0f}",
            )
        if not self.air.fft_size and self._frames.stop > _whole(last, self.air).stop:
            _log.warning(
                "%s is cut short inside frame %d, which is dropped. Every whole frame before it is used.",
                recorded.path,
                self._frames.stop - 1,
            )

    def _stream_samples(self) -> Iterator[Message]:
        air = self.air
        for stretch in self._recorded.stretches:
            touched = _touched(stretch, air)
            # Behind a preamble only the front end knows the frames' numbers, which are at most those counted here.
            least = 0 if air.preamble else touched.start
            for frames, in_time in paced_spans(self.setup, touched.start, touched.stop):
                span = frames.in_slots(air.frame_length)
                span = span.part(max(span.first, stretch.first), min(span.end, stretch.end))
                broken = stretch.broken and span.first == stretch.first
                if self._truth:
                    ahead = self._truth.before(self._frames_before(span.end) + _FRAMES_EARLY)
                    yield from (truth for truth in ahead if truth.span.end > least)
                if in_time:
                    yield from self._samples(span, broken)
                else:
                    yield Samples(span, None, "late", broken)

    def _samples(self, span: Span, broken: bool) -> Iterator[Samples]:
        recorded = self._recorded
        for first, end in itertools.pairwise([span.first, *recorded.edges(span.first, span.end), span.end]):
            samples = recorded.read(first, end - first)
            yield Samples(span.part(first, end), samples, broken=broken, absent=recorded.absent(first, end))

    def _frames_before(self, sample: int) -> int:
        """The frames that end by this sample, if the stream starts with its first preamble."""
        air, preamble = self.air, preamble_length(self.air)
        period = air.period_frames or 2**62
        periods, rest = divmod(sample, preamble + period * air.frame_length)
        return periods * period + max(rest - preamble, 0) // air.frame_length

    def _stream_slots(self) -> Iterator[Message]:
        frame, end = self._frames.start, self._frames.stop
        for stretch in self._recorded.stretches:
            touched, whole = _touched(stretch, self.air), _whole(stretch, self.air)
            if touched.start >= end:
                yield from self._lost(frame, end, "gap")
                return
            frame = max(frame, touched.start)
            if whole:
                yield from self._lost(frame, min(whole.start, end), "incomplete")
                for span, in_time in paced_spans(self.setup, whole.start, min(whole.stop, end)):
                    if in_time:
                        yield from self._read(span)
                    else:
                        yield Slots(span.in_slots(self.air.block_slots), None, "late")
                frame = whole.stop
            if self.setup.stopping.is_set():
                return
            yield from self._lost(frame, min(touched.stop, end), "incomplete")
            frame = touched.stop
        yield from self._lost(frame, end, "incomplete")

    def _read(self, span: Span) -> Iterator[Message]:
        if self._truth is None:
            length = self.air.frame_length
            edges = self._recorded.edges(span.first * length, span.end * length)
            cuts = {span.first, span.end, *(edge // length for edge in edges), *(-(-edge // length) for edge in edges)}
            for first, end in itertools.pairwise(sorted(cuts)):
                yield from self._slots(span.part(first, end))
            return
        for truth in self._truth.covering(span):
            yield truth
            yield from self._slots(truth.span)

    def _slots(self, frames: Span) -> Iterator[Slots]:
        air = self.air
        for span, assignment in self._assignments.during(frames):
            slots = span.in_slots(air.block_slots)
            absent = self._recorded.absent(span.first * air.frame_length, span.end * air.frame_length)
            if len(absent) == air.radios:
                yield Slots(slots, None, "incomplete")
                continue
            samples = self._recorded.read(span.first * air.frame_length, span.count * air.frame_length)
            samples = samples.reshape(-1, air.subcarriers, *samples.shape[1:])
            yield Slots(slots, samples, assignment=assignment, absent=absent)

    def _lost(self, first: int, end: int, loss: str) -> Iterator[Slots]:
        if first < end:
            yield Slots(Span(first, end - first, time.monotonic()).in_slots(self.air.block_slots), None, loss)
