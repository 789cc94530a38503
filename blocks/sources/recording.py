"""Plays a SigMF recording."""

import dataclasses
import functools
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rxpipe import Air, Message, Source, Span, UsageError, setting
from rxpipe.pacing import paced_spans

from ..formats.mapped_file import MappedFile
from ..formats.names import FileNames
from ..formats.sigmf_meta import Metadata, read_metadata
from ..formats.truth import TruthReader, check_truth
from ..messages import Slots, Truth

_log = logging.getLogger("rxpipe")


class _Stretch(NamedTuple):
    """The frames that one capture touches, and those of them that it holds whole."""

    touched: range
    whole: range
    origin: int  # the byte of the file at which frame 0 would start


class Recording(Source):
    """Reads a SigMF recording, and the truth if `generate` stored it."""

    path: str = setting(dataclasses.MISSING, "The .sigmf-meta or .sigmf-data file, or their bare name.")

    outputs = {"slots": Slots, "truth": Truth}
    optional = ("truth",)

    def files(self) -> list[Path]:
        return [self._names.meta, self._names.data, self._names.truth]

    def air_settings(self) -> dict[str, Any]:
        return dict(self._meta.air)

    def offers(self, port: str) -> bool:
        if port == "truth":
            # The mark keeps a truth file left by an earlier recording of this name from being used.
            return self._meta.has_truth and os.path.isfile(self._names.truth)
        return port in self.outputs

    def check(self, air: Air) -> None:
        if self._meta.channels != air.channels:
            raise UsageError(
                f"{self._names.meta} has {self._meta.channels} channels (core:num_channels), but air.radios × "
                f"air.antennas is {air.radios} × {air.antennas} = {air.channels}. Make them agree with "
                "--set air.radios=… and --set air.antennas=…"
            )
        size = self._data_size()
        if not any(stretch.whole for stretch in self._find_stretches(air, size)):
            raise UsageError(
                f"{self._names.data} holds no whole frame: it has {size:,} bytes, and a frame takes "
                f"{self._frame_bytes(air):,} with no gap. Record for longer, or check air.subcarriers and "
                "air.block_slots."
            )
        if self.offers("truth"):
            check_truth(self._names.truth)

    def prepare(self) -> None:
        size = self._data_size()
        self._stretches = self._find_stretches(self.air, size)
        first, end = self._stretches[0].touched.start, self._stretches[-1].touched.stop
        self._frames = range(first, end)[: self.setup.frames]
        self._warn_of_cut(size)
        wanted = self.setup.wants("truth") and self.offers("truth")
        self._truth = TruthReader(self._names.truth, self.air) if wanted else None
        self._data = MappedFile(self._names.data)

    def expected_frames(self) -> int:
        return len(self._frames)

    def stream(self) -> Iterator[Message]:
        frame, end = self._frames.start, self._frames.stop
        for stretch in self._stretches:
            if stretch.touched.start >= end:
                yield from self._lost(frame, end, "gap")
                return
            frame = max(frame, stretch.touched.start)
            if stretch.whole:
                yield from self._lost(frame, min(stretch.whole.start, end), "incomplete")
                for span, in_time in paced_spans(self.setup, stretch.whole.start, min(stretch.whole.stop, end)):
                    if in_time:
                        yield from self._read(span, stretch.origin)
                    else:
                        yield Slots(span.in_slots(self.air.block_slots), None, "late")
                frame = stretch.whole.stop
            if self.setup.stopping.is_set():
                return
            yield from self._lost(frame, min(stretch.touched.stop, end), "incomplete")
            frame = stretch.touched.stop

    def close(self) -> None:
        self._data.close()
        if self._truth:
            self._truth.close()

    @functools.cached_property
    def _names(self) -> FileNames:
        return FileNames(self.path)

    @functools.cached_property
    def _meta(self) -> Metadata:
        return read_metadata(self._names)

    def _frame_bytes(self, air: Air) -> int:
        return air.frame_samples * self._meta.sample_type.size

    def _data_size(self) -> int:
        data = self._names.data
        if not os.path.isfile(data):
            raise UsageError(f"The data file {data} is missing. Put it beside {self._names.meta.name}.")
        if not os.access(data, os.R_OK):
            raise UsageError(f"The data file {data} cannot be read. Check its permissions.")
        if not (size := data.stat().st_size):
            raise UsageError(f"The data file {data} is empty. Record or copy it again.")
        return size

    def _find_stretches(self, air: Air, size: int) -> list[_Stretch]:
        step, frame_bytes = air.channels * self._meta.sample_type.size, self._frame_bytes(air)
        starts = [min(capture.in_file * step, size) for capture in self._meta.captures]
        stretches = []
        for capture, start, stop in zip(self._meta.captures, starts, [*starts[1:], size], strict=True):
            if start < stop:
                origin = start - capture.in_stream * step
                first, end = start - origin, stop - origin
                touched = range(first // frame_bytes, -(-end // frame_bytes))
                stretches.append(_Stretch(touched, range(-(-first // frame_bytes), end // frame_bytes), origin))
        return stretches

    def _warn_of_cut(self, size: int) -> None:
        last = self._stretches[-1]
        if self._frames.stop < last.touched.stop:
            return
        if (size - last.origin) % self._frame_bytes(self.air):
            _log.warning(
                "%s is cut short inside frame %d, which is dropped. Every whole frame before it is used.",
                self._names.data,
                last.touched.stop - 1,
            )
        elif self._meta.captures[-1].in_file * self._meta.channels * self._meta.sample_type.size > size:
            _log.warning("%s is cut short: its metadata lists captures beyond its end.", self._names.data)

    def _read(self, span: Span, origin: int) -> Iterator[Message]:
        if self._truth is None:
            yield self._slots(span, origin)
            return
        for truth in self._truth.covering(span):
            yield truth
            yield self._slots(truth.span, origin)

    def _slots(self, span: Span, origin: int) -> Slots:
        air, frame_bytes = self.air, self._frame_bytes(self.air)
        raw = self._data.read(origin + span.first * frame_bytes, span.count * frame_bytes)
        slots = span.in_slots(air.block_slots)
        return Slots(slots, self._meta.sample_type.view(raw, slots.count, air.subcarriers, air.channels))

    def _lost(self, first: int, end: int, loss: str) -> Iterator[Slots]:
        if first < end:
            yield Slots(Span(first, end - first, time.monotonic()).in_slots(self.air.block_slots), None, loss)
