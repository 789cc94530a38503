"""Writes the estimates for NumPy."""

import dataclasses
import logging
from pathlib import Path

from rxpipe import Air, setting

from ..formats.names import NpyNames
from ..formats.npy_writer import NpyWriter
from ..messages import Estimates
from .outputs import Continuing

_log = logging.getLogger("rxpipe")


class EstimatesNpy(Continuing):
    """Writes the estimates as .npy, with each row's block number, variances and radios beside them."""

    path: str = setting(dataclasses.MISSING, "The .npy file.")
    force: bool = setting(False, "Replace an output of this name.")

    inputs = {"estimates": Estimates}
    worker = "sink"

    def files(self) -> list[Path]:
        return NpyNames(self.path).all()

    def check(self, air: Air) -> None:
        NpyNames(self.path).check_output(self.force or self.continued)

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        self._names = NpyNames(self.path)
        self._writer = NpyWriter(self._names, {"content": "estimates", "air": self.air.table()}, self.force)
        self._next_frame: int | None = None
        self._gaps = 0
        if self.continued:
            self._kept, self._gaps = self._writer.resume(), 1

    def process(self, estimates: Estimates) -> None:
        names, span = self._names, estimates.span
        blocks, symbols, variance, radios = estimates.rows(self.air)
        self._gaps += self._next_frame not in (None, span.first)
        self._next_frame = span.end
        self._writer.append({names.blocks: blocks, names.variance: variance, names.radios: radios, names.data: symbols})

    def finish(self) -> None:
        if self._gaps:
            _log.warning(
                "%s has no rows for dropped blocks, in %d place%s. %s gives each row's block number.",
                self._names.data,
                self._gaps,
                "s" * (self._gaps > 1),
                self._names.blocks.name,
            )

    def close(self) -> None:
        self._writer.close()
