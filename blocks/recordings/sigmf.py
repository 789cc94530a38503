"""A SigMF recording: metadata, and a data file that may hold other bytes too."""

import os
from pathlib import Path

from rxpipe import UsageError

from ..formats.mapped_file import MappedFile
from ..formats.names import FileNames
from ..formats.sigmf_meta import Metadata, read_metadata
from .interleaved import Bytes, Interleaved, Piece
from .options import Options
from .recorded import Recorded


def open_sigmf(names: FileNames, options: Options) -> Recorded:
    meta = read_metadata(names)
    data = names.meta.with_name(meta.dataset) if meta.dataset else names.data
    if not os.path.isfile(data):
        raise UsageError(f"The data file {data} is missing. Put it beside {names.meta.name}.")
    if not os.access(data, os.R_OK):
        raise UsageError(f"The data file {data} cannot be read. Check its permissions.")
    if not (size := data.stat().st_size):
        raise UsageError(f"The data file {data} is empty. Record or copy it again.")
    recorded = described(meta, names.meta, MappedFile(data), range(size), options)
    recorded.files = [names.meta, data, names.truth]
    # The mark keeps a truth file left by an earlier recording of this name from being used.
    recorded.truth = names.truth if meta.has_truth and os.path.isfile(names.truth) else None
    return recorded


def described(meta: Metadata, path: Path, data: Bytes, dataset: range, options: Options) -> Recorded:
    """The recording whose dataset is these bytes of `data`."""
    encoding = options.encoding() or meta.encoding
    step, end = meta.channels * encoding.size, dataset.stop - meta.trailing_bytes
    pieces, warnings = [], list(meta.warnings)
    for capture, following in zip(meta.captures, [*meta.captures[1:], None], strict=True):
        start = dataset.start + capture.in_file * step + capture.skipped_bytes
        if start > end:
            warnings.append(f"{path} is cut short: it lists captures beyond the end of its data.")
            break
        stop = min(start + (following.in_file - capture.in_file) * step, end) if following else end
        pieces.append(Piece(capture.in_stream, start, stop - start, capture.broken))
    return Interleaved(
        path=path,
        format="SigMF",
        encoding=encoding,
        channels=meta.channels,
        channels_from="core:num_channels",
        declared_type=True,
        sample_rate=meta.sample_rate,
        air=meta.air,
        assignments=meta.assignments,
        to_transmit=meta.to_transmit,
        warnings=warnings,
        data=data,
        pieces=pieces,
    )
