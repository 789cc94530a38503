"""Files of bare samples, as a radio's own tools write them."""

from pathlib import Path

from rxpipe import UsageError

from ..formats.encodings import USUAL_NAMES, encoding_named
from ..formats.mapped_file import MappedFile
from .interleaved import Interleaved, Piece
from .options import Options
from .recorded import Recorded

FORMAT = "raw"


def open_raw(path: Path, options: Options) -> Recorded:
    if not (encoding := options.encoding() or encoding_named(path.suffix[1:])):
        raise UsageError(
            f"{path} is not a SigMF recording or another format that states its type. If it holds bare samples, "
            f"add --set source.datatype=TYPE, which is usually {USUAL_NAMES}. GNU Radio's File Sink writes cf32, "
            "and UHD's rx_samples_to_file cs16."
        )
    return Interleaved(
        path=path,
        format=FORMAT,
        encoding=encoding,
        channels=options.channels or 1,
        channels_from="source.channels",
        files=[path],
        declared_type=True,
        data=MappedFile(path),
        pieces=[Piece(0, 0, path.stat().st_size)],
    )
