"""WAV files, in which each antenna has two channels: I, then Q."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rxpipe import UsageError

from ..formats.encodings import Encoding
from ..formats.mapped_file import MappedFile
from ..kernels.arrays import Array
from .interleaved import Bytes, Interleaved, Piece
from .recorded import Recorded

_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {(_INTEGERS, 1): "u1", (_INTEGERS, 2): "<i2", (_INTEGERS, 3): "<i4", (_INTEGERS, 4): "<i4"}
_PARTS |= {(_FLOATS, 4): "<f4", (_FLOATS, 8): "<f8"}
_MOST_CHUNKS = 1000  # in front of the samples


class _Widened:
    """Shows 24-bit values, from byte `start` of a file on, as 32-bit ones."""

    def __init__(self, file: MappedFile, start: int) -> None:
        self._file, self._start = file, start

    def read(self, offset: int, size: int) -> Array:
        wide = np.zeros((size // 4, 4), np.uint8)
        wide[:, 1:] = self._file.read(self._start + offset // 4 * 3, size // 4 * 3).reshape(-1, 3)
        return wide.reshape(-1)

    def close(self) -> None:
        self._file.close()


def open_wav(path: Path) -> Recorded:
    with path.open("rb") as file:
        try:
            layout, stated = _up_to_samples(file)
            kind, channels, rate, _, step, _ = struct.unpack_from("<HHIIHH", layout)
            if kind == _EXTENSIBLE:
                (kind,) = struct.unpack_from("<H", layout, 24)
        except struct.error:
            raise UsageError(f"{path} is cut short or damaged in its WAV header. Record or copy it again.") from None
        start = file.tell()
        size, warnings = _true_size(path, stated, path.stat().st_size - start, file.read(8))
    if channels % 2 or not channels:
        raise UsageError(
            f"{path} is real-valued: it has {channels} channel{'s' * (channels != 1)}, but each antenna needs two, "
            "I and Q. Record the baseband IQ, not the audio."
        )
    if (kind, width := step // channels) not in _PARTS:
        raise UsageError(f"{path} is compressed (WAV format {kind:#x}). Record it as integers (PCM) or floats.")
    data: Bytes = _Widened(MappedFile(path), start) if width == 3 else MappedFile(path)
    return Interleaved(
        path=path,
        format=f"WAV, {8 * width}-bit",
        encoding=Encoding(np.dtype(_PARTS[kind, width])),
        channels=channels // 2,
        channels_from="each a pair of WAV channels",
        files=[path],
        sample_rate=float(rate) or None,
        warnings=warnings,
        data=data,
        pieces=[Piece(0, 0, size // 3 * 4) if width == 3 else Piece(0, start, size)],
    )


def _up_to_samples(file: BinaryIO) -> tuple[bytes, int]:
    """The format chunk, and the size of the data chunk. It leaves the file at the first sample."""
    file.seek(12)
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack("<4sI", file.read(8))
        if name == b"data":
            if b"ds64" in chunks:  # RF64 keeps its sizes in a chunk of their own
                (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            return chunks.get(b"fmt ", b""), size
        chunks[name] = file.read(min(size, 40))
        file.seek(size + size % 2 - len(chunks[name]), 1)
    raise struct.error


def _true_size(path: Path, stated: int, rest: int, first_bytes: bytes) -> tuple[int, list[str]]:
    """A recorder that is killed leaves no size, and one that passes 4 GiB lets it wrap."""
    chunk_follows = first_bytes[:4].strip().isalnum() and int.from_bytes(first_bytes[4:], "little") <= rest
    if stated == 2**32 - 1 or (stated == 0 and not chunk_follows):
        return rest, [f"{path} does not state its length, as if its recorder was stopped. It is read to its end."]
    if stated > rest:
        return rest, [f"{path} is cut short: it has {rest:,} of the {stated:,} bytes of samples that it states."]
    return rest - (rest - stated) % 2**32, []
