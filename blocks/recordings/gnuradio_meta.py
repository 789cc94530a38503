"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header in front or in a second file."""

import math
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from rxpipe import UsageError

from ..formats.encodings import Encoding
from ..formats.mapped_file import MappedFile
from ..formats.pmt import read_pmt
from .interleaved import Interleaved, Piece
from .options import Options
from .recorded import Recorded

_HEADER_BYTES = 149
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 5: "<f4", 6: "<f8"}
_UNSET_RATE = 1.0  # the sink's default


class _Segment(NamedTuple):
    header_bytes: int
    size: int
    item: tuple[int, bool, int]  # the type's number, whether it is complex, and the bytes
    rate: float
    time: tuple[int, float]
    offset: int = 0


def is_header(head: bytes) -> bool:
    """Older releases link a dictionary with pairs."""
    return head[:4] in (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00") and b"rx_rate" in head[:_HEADER_BYTES]


def open_gnuradio(path: Path, headers: Path, options: Options) -> Recorded:
    """The headers are inline if both paths are the same."""
    with headers.open("rb") as file:
        segments, warnings = _segments(file, headers, path)
    if not segments:
        raise UsageError(f"{path} holds no samples. Record or copy it again.")
    if len({(segment.item, segment.rate) for segment in segments}) > 1:
        raise UsageError(f"The sample rate or type changes inside {path}. Record each setting to a file of its own.")
    (kind, is_complex, item_bytes), rate = segments[0].item, segments[0].rate
    if not (encoding := options.encoding()):
        if kind not in _PARTS:
            raise UsageError(f"{headers} has the unknown item type {kind}. Name it with --set source.datatype=TYPE.")
        encoding = Encoding(np.dtype(_PARTS[kind]))
        if not is_complex:
            raise UsageError(
                f"{path} is real-valued, but a receiver needs I and Q. Give the File Meta Sink a complex input. "
                f"If each item is a vector of I and Q in turn, add --set source.datatype={encoding.name}"
            )
    if item_bytes % encoding.size:
        raise UsageError(
            f"{path} has items of {item_bytes} bytes, which are not whole samples of {encoding.name}. Record "
            "complex items, or correct source.datatype."
        )
    return Interleaved(
        path=path,
        format=f"GNU Radio metadata file, {'inline' if path == headers else 'detached'}",
        encoding=encoding,
        channels=item_bytes // encoding.size,
        channels_from="the sink's vector length",
        files=list({path: None, headers: None}),
        declared_type=True,
        sample_rate=None if rate == _UNSET_RATE else rate,
        start_time=segments[0].time,
        warnings=warnings,
        data=MappedFile(path),
        pieces=_pieces(segments),
    )


def _segments(file: BinaryIO, headers: Path, path: Path) -> tuple[list[_Segment], list[str]]:
    """Those that hold samples."""
    inline, data_size, headers_size = path == headers, path.stat().st_size, headers.stat().st_size
    segments, warnings, place, end = [], [], 0, 0
    while place + _HEADER_BYTES <= headers_size:
        segment = _header(file, place, headers)
        place += segment.header_bytes
        offset, size = place if inline else end, segment.size
        file.seek(place)
        # The sink writes a segment's size when it closes it, so the last may have none.
        if not size and offset < data_size and not _may_be_header(file.read(4)):
            size = data_size - offset
            warnings.append(f"{path} was not closed by its recorder. Its last segment is read to the file's end.")
        if size and offset < data_size:
            segments.append(segment._replace(offset=offset, size=min(size, data_size - offset)))
        end = offset + size
        place = end if inline else place
    if end > data_size or place != headers_size:
        warnings.append(f"{path if end > data_size else headers} is cut short. The segments before the cut are used.")
    elif end < data_size:
        warnings.append(f"{headers} describes only the first {end:,} bytes of {path}. The rest is not used.")
    return segments, warnings


def _may_be_header(start: bytes) -> bool:
    return bool(start) and any(magic.startswith(start) for magic in (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00"))


def _header(file: BinaryIO, place: int, path: Path) -> _Segment:
    file.seek(place)
    try:
        fields, _ = read_pmt(file.read(_HEADER_BYTES))
        seconds, fraction = fields["rx_time"]
        item = int(fields["type"]), bool(fields["cplx"]), int(fields["size"])
        segment = _Segment(
            int(fields["strt"]), int(fields["bytes"]), item, float(fields["rx_rate"]), (int(seconds), float(fraction))
        )
        sound = segment.header_bytes >= _HEADER_BYTES and segment.size >= 0 and item[2] > 0
        if sound and 0 < segment.rate < math.inf and math.isfinite(fraction):
            return segment
    except (ValueError, KeyError, TypeError, IndexError, OverflowError):
        pass
    raise UsageError(f"{path} has no sound GNU Radio header at byte {place:,}. Record or copy it again.")


def _pieces(segments: list[_Segment]) -> list[Piece]:
    """A new segment follows a gap only if its time disagrees with the count."""
    pieces, first = [], 0
    for before, segment in zip([None, *segments], segments, strict=False):
        broken = False
        if before:
            count = before.size // before.item[2]
            elapsed = segment.time[0] - before.time[0] + (segment.time[1] - before.time[1])
            missing = round(max(min(elapsed * segment.rate - count, 2.0**56), -1))
            broken = missing != 0 and (not 0 < missing < 2**56 - first or segment.rate == _UNSET_RATE)
            first += count + (0 if broken else missing)
        pieces.append(Piece(first, segment.offset, segment.size, broken))
    return pieces
