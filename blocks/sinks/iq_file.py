"""Records antenna samples."""

import dataclasses
from typing import Any, ClassVar

from rxpipe import Air, Span
from rxpipe.errors import RunError

from ..assignment import listed, same
from ..formats.names import FileNames
from ..formats.samples import raw_bytes, type_of
from ..formats.sigmf_meta import ASSIGNMENT_FIELD, global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..formats.truth import TruthEncoder
from ..kernels.arrays import Array
from ..messages import Frames, Truth
from ..simulation.faults import NOT_IN_A_FILE, FaultOrders
from ..simulation.injector import Injector, load_injector
from ..simulation.waveform import Waveform
from .outputs import FileSink


class _Recorder(FileSink):
    optional: ClassVar[tuple[str, ...]] = ("truth",)

    def prepare(self) -> None:
        self._names = FileNames(self.path)
        self._encoder = TruthEncoder(self.air)
        self._writer: SigmfWriter | None = None  # the metadata needs the first samples' type

    def _append(
        self, air: Air, frames: Span, first: int, count: int, samples: Array, truth: Truth | None,
        news: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        """`air` describes the file, and `first` and `count` are in samples."""
        sample_type = type_of(samples)
        if self._writer is None:
            rate = air.slot_rate * (air.frame_length / air.block_slots)
            fields = global_fields(air, "samples", sample_type, air.channels, rate)
            fields |= {"rxpipe:truth": truth is not None}
            whole = 1 if air.fft_size else air.frame_length  # in time, preambles lie between the frames
            sizes = {self._names.data: whole * air.channels * sample_type.size}
            self._writer = SigmfWriter(self._names, fields, self.force, sizes)
            self._sample_type = sample_type
        if sample_type != self._sample_type:
            raise RunError(f"The samples turn from {self._sample_type.name} to {sample_type.name}; a file holds one.")
        beside = {} if truth is None else {self._names.truth: self._encoder.encode(truth.during(frames))}
        self._writer.append(first, count, raw_bytes(samples), beside, news)

    def close(self) -> None:
        if self._writer:
            self._writer.close()


class IqFile(_Recorder):
    """Writes frames as a SigMF recording in their own sample type, with the truth beside it if there is any."""

    inputs = {"frames": Frames, "truth": Truth, "faults": FaultOrders}
    optional = ("truth", "faults")

    def prepare(self) -> None:
        super().prepare()
        self._injector: Injector | None = None
        self._assignment: Array | None = None
        if "faults" in (self.setup.connected or ()):
            load_injector()
        # Frames are in the frequency domain, whatever stream they came from.
        self._file_air = dataclasses.replace(
            self.air, fft_size=None, cyclic_prefix=None, skip_dc=False, preamble=False, sample_rate=None
        )

    def process(self, frames: Frames, truth: Truth | None = None, faults: FaultOrders | None = None) -> None:
        if faults is None:
            self._record(frames.span, frames.samples, frames.assignment, truth)
            return
        if self._injector is None:
            self._injector = Injector(dataclasses.replace(faults, slots_per_message=None), self.air)
            self._injector.faults.refuse_faults(NOT_IN_A_FILE)
        for number, samples in enumerate(frames.samples, frames.span.first):
            frame = frames.span.part(number, number + 1)
            (parcel,) = self._injector.parcels(number, frame.in_slots(self.air.block_slots), samples)
            if parcel.samples is not None:
                self._record(frame, parcel.samples, frames.assignment, truth)

    def report(self) -> dict[str, Any]:
        return self._injector.report() if self._injector else {}

    def _record(self, span: Span, samples: Array, assignment: Array | None, truth: Truth | None) -> None:
        length, news = self._file_air.frame_length, {}
        if assignment is not None and not same(assignment, self._assignment):
            news, self._assignment = {ASSIGNMENT_FIELD: listed(assignment)}, assignment
        self._append(self._file_air, span, span.first * length, span.count * length, samples, truth, news)


class WaveformFile(_Recorder):
    """Writes the generator's time-domain stream as a SigMF recording, with the truth beside it."""

    inputs = {"waveform": Waveform, "truth": Truth}

    def process(self, waveform: Waveform, truth: Truth | None = None) -> None:
        self._append(self.air, waveform.span, waveform.start, len(waveform.samples), waveform.samples, truth)
