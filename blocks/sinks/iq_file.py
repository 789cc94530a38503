"""Records antenna samples."""

from rxpipe.errors import RunError

from ..formats.names import FileNames
from ..formats.samples import raw_bytes, type_of
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..formats.truth import TruthEncoder
from ..messages import Frames, Truth
from .outputs import FileSink


class IqFile(FileSink):
    """Writes frames as a SigMF recording in their own sample type, with the truth beside it if there is any."""

    inputs = {"frames": Frames, "truth": Truth}
    optional = ("truth",)

    def prepare(self) -> None:
        self._names = FileNames(self.path)
        self._encoder = TruthEncoder(self.air)
        self._writer: SigmfWriter | None = None  # the metadata needs the first samples' type

    def process(self, frames: Frames, truth: Truth | None = None) -> None:
        air, span, sample_type = self.air, frames.span, type_of(frames.samples)
        if self._writer is None:
            fields = global_fields(air, "samples", sample_type, air.channels, air.slot_rate * air.subcarriers)
            self._writer = SigmfWriter(self._names, fields | {"rxpipe:truth": truth is not None}, self.force)
            self._sample_type = sample_type
        if sample_type != self._sample_type:
            raise RunError(f"The samples turn from {self._sample_type.name} to {sample_type.name}; a file holds one.")
        beside = {} if truth is None else {self._names.truth: self._encoder.encode(truth.during(span))}
        frame_samples = air.block_slots * air.subcarriers
        self._writer.append(span.first * frame_samples, span.count * frame_samples, raw_bytes(frames.samples), beside)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
