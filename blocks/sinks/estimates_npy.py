"""Writes the estimates for NumPy."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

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
        air, names, span = self.air, self._names, estimates.span
        estimates.require_shape(air)
        self._gaps += self._next_frame not in (None, span.first)
        self._next_frame = span.end
        blocks = np.arange(span.first * air.frame_blocks, span.end * air.frame_blocks, dtype="<i8")
        self._writer.append(
            {
                names.blocks: blocks,
                names.variance: np.asarray(estimates.variance, "<f4").reshape(len(blocks), air.users),
                names.radios: estimates.radios(air),
                names.data: np.asarray(estimates.symbols, "<c8").reshape(len(blocks), air.data_samples, air.users),
            }
        )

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
