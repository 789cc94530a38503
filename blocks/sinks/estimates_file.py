"""Writes the estimates to files."""

import numpy as np

from ..formats.names import FileNames
from ..formats.samples import CF32, raw_bytes
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..messages import Estimates
from .outputs import FileSink


class EstimatesFile(FileSink):
    """Writes the estimates as SigMF, with their variances and the radios that took part beside them."""

    inputs = {"estimates": Estimates}

    def prepare(self) -> None:
        air = self.air
        self._names, self._frame_samples = FileNames(self.path), air.frame_blocks * air.data_samples
        fields = global_fields(air, "estimates", CF32, air.users, self._frame_samples / air.frame_seconds)
        self._writer = SigmfWriter(self._names, fields, self.force)

    def process(self, estimates: Estimates) -> None:
        estimates.require_shape(self.air)
        span = estimates.span
        beside = {
            self._names.variance: [raw_bytes(np.asarray(estimates.variance, "<f4"))],
            self._names.radios: [raw_bytes(estimates.radios(self.air))],
        }
        symbols = raw_bytes(np.asarray(estimates.symbols, CF32.dtype))
        self._writer.append(span.first * self._frame_samples, span.count * self._frame_samples, symbols, beside)

    def close(self) -> None:
        self._writer.close()
