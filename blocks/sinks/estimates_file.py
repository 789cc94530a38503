"""Writes the estimates to files."""

from rxpipe import Air

from ..formats.names import FileNames
from ..formats.samples import CF32, RF32, raw_bytes
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..messages import Estimates
from .outputs import FileSink


class EstimatesFile(FileSink):
    """Writes the estimates as SigMF, with their variances and the radios that took part beside them."""

    inputs = {"estimates": Estimates}

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        air = self.air
        self._names, self._frame_samples = FileNames(self.path), air.frame_blocks * air.data_samples
        fields = global_fields(air, "estimates", CF32, air.users, self._frame_samples / air.frame_seconds)
        frame_bytes = {
            self._names.data: self._frame_samples * air.users * CF32.size,
            self._names.variance: air.frame_blocks * air.users * RF32.size,
            self._names.radios: air.frame_blocks * air.radios,
        }
        self._writer = SigmfWriter(self._names, fields, self.force, frame_bytes)
        if self.continued:
            self._kept = self._writer.resume(self._frame_samples) * air.frame_blocks

    def process(self, estimates: Estimates) -> None:
        span, (_, symbols, variance, radios) = estimates.span, map(raw_bytes, estimates.rows(self.air))
        beside = {self._names.variance: [variance], self._names.radios: [radios]}
        self._writer.append(span.first * self._frame_samples, span.count * self._frame_samples, symbols, beside)

    def close(self) -> None:
        self._writer.close()
