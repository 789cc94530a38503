"""Records antenna samples."""

import dataclasses
from pathlib import Path

from rxpipe import Air, Sink, setting
from rxpipe.errors import RunError

from ..formats.names import FileNames
from ..formats.samples import raw_bytes, type_of
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..formats.truth import TruthEncoder
from ..messages import Frames, Truth


class IqFile(Sink):
    """Writes frames as a SigMF recording in their own sample type, with the truth beside it if there is any."""

    path: str = setting(dataclasses.MISSING, "The .sigmf-meta or .sigmf-data file, or their bare name.")
    force: bool = setting(False, "Replace an output of this name.")

    inputs = {"frames": Frames, "truth": Truth}
    optional = ("truth",)
    worker = "sink"

    def files(self) -> list[Path]:
        """What it writes, and what it removes of an older output."""
        return FileNames(self.path).all()

    def check(self, air: Air) -> None:
        FileNames(self.path).check_output(self.force)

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
