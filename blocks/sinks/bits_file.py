"""Writes the demapper's output to files."""

import numpy as np

from rxpipe import Air
from rxpipe.errors import RunError

from ..formats.names import FileNames
from ..formats.samples import RF32, RU8, raw_bytes
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..messages import Bits
from ..modulation import BITS_PER_SYMBOL
from .outputs import FileSink

_HOW_TO_FORCE = "Give this block the setting force = true (--force reaches only the block named 'sink')"


class BitsFile(FileSink):
    """Writes log-likelihood ratios or bits as SigMF, with the estimates' variances beside them."""

    inputs = {"bits": Bits}

    def check(self, air: Air) -> None:
        FileNames(self.path).check_output(self.force, _HOW_TO_FORCE)

    def prepare(self) -> None:
        air = self.air
        self._names = FileNames(self.path)
        self._frame_bits = air.frame_blocks * air.users * air.data_samples * BITS_PER_SYMBOL[air.modulation]
        self._writer: SigmfWriter | None = None  # the metadata needs to know whether the bits are soft or hard

    def process(self, bits: Bits) -> None:
        air, span = self.air, bits.span
        content, value_type = ("llrs", RF32) if bits.values.dtype.kind == "f" else ("bits", RU8)
        if self._writer is None:
            fields = global_fields(air, content, value_type, 1, self._frame_bits / air.frame_seconds)
            self._writer, self._content = SigmfWriter(self._names, fields, self.force), content
        if content != self._content:
            raise RunError(f"The values turn from {self._content} to {content}; a file holds one kind.")
        beside = {self._names.variance: [raw_bytes(np.asarray(bits.variance, "<f4"))]}
        values = raw_bytes(np.asarray(bits.values, value_type.dtype))
        self._writer.append(span.first * self._frame_bits, span.count * self._frame_bits, values, beside)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
