"""Writes the demapper's output to files."""

import numpy as np

from rxpipe import Air
from rxpipe.errors import RunError

from ..formats.names import FileNames
from ..formats.samples import RF32, RU8, raw_bytes
from ..formats.sigmf_meta import global_fields, read_document
from ..formats.sigmf_writer import SigmfWriter
from ..messages import Bits
from ..modulation import BITS_PER_SYMBOL
from .outputs import FileSink

_TYPES = {"llrs": RF32, "bits": RU8}
_HOW_TO_FORCE = "Give this block the setting force = true (--force reaches only the block named 'sink')"


class BitsFile(FileSink):
    """Writes log-likelihood ratios or bits as SigMF, with the estimates' variances beside them."""

    inputs = {"bits": Bits}

    def check(self, air: Air) -> None:
        FileNames(self.path).check_output(self.force or self.continued, _HOW_TO_FORCE)

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        air = self.air
        self._names = FileNames(self.path)
        self._frame_bits = air.frame_blocks * air.users * air.data_samples * BITS_PER_SYMBOL[air.modulation]
        self._writer: SigmfWriter | None = None  # the metadata needs to know whether the bits are soft or hard
        if self.continued and self._names.data.exists():
            content = read_document(self._names.meta)["global"]["rxpipe:content"]
            self._writer = self._open(content)
            self._kept = self._writer.resume(self._frame_bits) * air.frame_blocks

    def process(self, bits: Bits) -> None:
        span, content = bits.span, "llrs" if bits.values.dtype.kind == "f" else "bits"
        if self._writer is None:
            self._writer = self._open(content)
        if content != self._content:
            raise RunError(f"The values turn from {self._content} to {content}; a file holds one kind.")
        beside = {self._names.variance: [raw_bytes(np.asarray(bits.variance, "<f4"))]}
        values = raw_bytes(np.asarray(bits.values, _TYPES[content].dtype))
        self._writer.append(span.first * self._frame_bits, span.count * self._frame_bits, values, beside)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _open(self, content: str) -> SigmfWriter:
        air, names, self._content = self.air, self._names, content
        fields = global_fields(air, content, _TYPES[content], 1, self._frame_bits / air.frame_seconds)
        frame_bytes = {
            names.data: self._frame_bits * _TYPES[content].size,
            names.variance: air.frame_blocks * air.users * RF32.size,
        }
        return SigmfWriter(names, fields, self.force or self.continued, frame_bytes)
