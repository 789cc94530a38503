"""Writes what each user's radio is to play."""

import contextlib
import logging
import os

from rxpipe import Air, UsageError

from ..formats.names import FileNames
from ..formats.samples import raw_bytes, type_of
from ..formats.sigmf_meta import global_fields
from ..formats.sigmf_writer import SigmfWriter
from ..simulation.waveform import Waveform
from .outputs import FileSink

log = logging.getLogger("rxpipe")


class TransmitFiles(FileSink):
    """Writes each user's waveform as a SigMF recording of its own: NAME-user0, NAME-user1 and so on."""

    inputs = {"waveform": Waveform}

    def check(self, air: Air) -> None:
        if not os.path.basename(stem := FileNames(self.path).stem) or os.path.isdir(stem):
            example = os.path.join(stem, "tx")
            raise UsageError(f"The output '{stem}' names a folder, not a file. Give a name such as {example}.")
        for names in self._names_of(air):
            names.check_output(self.force)

    def _names_of(self, air: Air) -> list[FileNames]:
        return [FileNames(f"{FileNames(self.path).stem}-user{user}") for user in range(air.users)]

    def prepare(self) -> None:
        self._names = self._names_of(self.air)
        self._writers: list[SigmfWriter] = []  # the metadata needs the first samples' type and scale
        self._begun, self._frames = 0, 0

    def process(self, waveform: Waveform) -> None:
        air, samples = self.air, waveform.samples
        if not self._writers:
            fields = global_fields(air, "waveform", type_of(samples), 1, air.stream_rate)
            fields |= {"rxpipe:scale": waveform.scale}
            self._writers = [
                SigmfWriter(names, fields | {"rxpipe:user": user}, self.force, {names.data: type_of(samples).size})
                for user, names in enumerate(self._names)
            ]
        for user, writer in enumerate(self._writers):
            writer.append(waveform.start, len(samples), raw_bytes(samples[:, user]), {})
            self._begun = max(self._begun, user + 1)
        self._frames = waveform.span.end

    def close(self) -> None:
        for writer in self._writers:
            writer.close()
        if self._begun and self._frames < (self.air.period_frames or 0):
            log.warning("Part of a period would not play in a loop, so the unfinished files are removed.")
            for names in self._names[: self._begun]:
                with contextlib.suppress(OSError):
                    names.data.unlink()
                    names.meta.unlink()

    def report(self) -> dict[str, list[str]]:
        whole = self._frames == self.air.period_frames
        return {"files": [str(names.data) for names in self._names if whole]}
