"""Records antenna samples."""

import dataclasses

from rxpipe import Air, Span
from rxpipe.errors import RunError

from ..formats.names import FileNames
from ..formats.samples import raw_bytes, type_of
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..formats.truth import TruthEncoder
from ..kernels.arrays import Array
from ..messages import Frames, Truth
from ..simulation.waveform import Waveform
from .outputs import FileSink


class _Recorder(FileSink):
    optional = ("truth",)

    def prepare(self) -> None:
        self._names = FileNames(self.path)
        self._encoder = TruthEncoder(self.air)
        self._writer: SigmfWriter | None = None  # the metadata needs the first samples' type

    def _append(self, air: Air, frames: Span, first: int, count: int, samples: Array, truth: Truth | None) -> None:
        """`air` describes the file, and `first` and `count` are in samples."""
        sample_type = type_of(samples)
        if self._writer is None:
            rate = air.slot_rate * (air.frame_length / air.block_slots)
            fields = global_fields(air, "samples", sample_type, air.channels, rate)
            self._writer = SigmfWriter(self._names, fields | {"rxpipe:truth": truth is not None}, self.force)
            self._sample_type = sample_type
        if sample_type != self._sample_type:
            raise RunError(f"The samples turn from {self._sample_type.name} to {sample_type.name}; a file holds one.")
        beside = {} if truth is None else {self._names.truth: self._encoder.encode(truth.during(frames))}
        self._writer.append(first, count, raw_bytes(samples), beside)

    def close(self) -> None:
        if self._writer:
            self._writer.close()


class IqFile(_Recorder):
    """Writes frames as a SigMF recording in their own sample type, with the truth beside it if there is any."""

    inputs = {"frames": Frames, "truth": Truth}

    def prepare(self) -> None:
        super().prepare()
        # Frames are in the frequency domain, whatever stream they came from.
        self._file_air = dataclasses.replace(
            self.air, fft_size=None, cyclic_prefix=None, skip_dc=False, preamble=False, sample_rate=None
        )

    def process(self, frames: Frames, truth: Truth | None = None) -> None:
        span, length = frames.span, self._file_air.frame_length
        self._append(self._file_air, span, span.first * length, span.count * length, frames.samples, truth)


class WaveformFile(_Recorder):
    """Writes the generator's time-domain stream as a SigMF recording, with the truth beside it."""

    inputs = {"waveform": Waveform, "truth": Truth}

    def process(self, waveform: Waveform, truth: Truth | None = None) -> None:
        self._append(self.air, waveform.span, waveform.start, len(waveform.samples), waveform.samples, truth)
