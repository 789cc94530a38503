"""What a user can say about a recording that does not say it itself."""

from typing import Literal

from rxpipe import UsageError, setting
from rxpipe.settings import Settings

from ..formats.encodings import USUAL_NAMES, Encoding, encoding_named


class Options(Settings):
    datatype: str | None = setting(None, f"The samples' type, for raw files: {USUAL_NAMES}.")
    channels: int | None = setting(None, "Raw files: the antennas in each. Unset, it follows [air].", least=1)
    variable: str | None = setting(None, "MATLAB files: the variable that holds the samples.")
    member: str | list[str] | None = setting(None, "SigMF archives and collections: the recordings to use.")
    antenna_axis: Literal["shorter", "first", "last"] = setting("shorter", "Arrays: the axis of the antennas.")

    def encoding(self) -> Encoding | None:
        if self.datatype is None:
            return None
        if encoding := encoding_named(self.datatype):
            return encoding
        raise UsageError(
            f"source.datatype cannot be '{self.datatype}'. Give a complex type: {USUAL_NAMES}, or a name from "
            "SigMF such as ci16_be."
        )
