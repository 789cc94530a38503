"""The file of saved state: a line with the version, a line of JSON, the arrays that it lists, and a checksum."""

import contextlib
import math
import mmap
import os
import re
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..errors import UsageError

VERSION = 1
_FIRST_LINE = re.compile(rb"rxpipe-state (\d{1,9})\n")
_MOST_HEADER_BYTES = 2**24
_MOST_BYTES = 2**32
_CHECKSUM_BYTES = 4

Dtype = Literal["|b1", "|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8", "<c8", "<c16"]


class _Layout(msgspec.Struct):
    dtype: Dtype
    shape: Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=_MOST_BYTES)]], msgspec.Meta(max_length=8)]

    @property
    def size(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


class _Entry(msgspec.Struct):
    kind: str
    settings: dict[str, Any]
    arrays: dict[str, _Layout]


class _Header(msgspec.Struct):
    air: dict[str, Any]
    blocks: dict[str, _Entry]


class BlockState(NamedTuple):
    kind: str
    settings: dict[str, Any]
    arrays: dict[str, NDArray[Any]]


class State(NamedTuple):
    air: dict[str, Any]
    blocks: dict[str, BlockState]


def is_state(path: Path) -> bool:
    """Whether it begins as a file of this version does."""
    with path.open("rb") as file:
        return _version(file.readline(32)) == VERSION


def read_state(path: Path) -> State:
    """The arrays are read-only views of the file, so nothing is allocated for them."""
    try:
        if not path.is_file():
            raise UsageError(f"There is no file {path} to load a state from. Make one with --save-state.")
        with path.open("rb") as file:
            if (version := _version(file.readline(32))) is None:
                raise UsageError(f"{path} is not a saved state. Give a file that --save-state wrote.")
            if version != VERSION:
                raise UsageError(f"{path} has version {version}, but this rxpipe reads {VERSION}. Upgrade rxpipe.")
            header = msgspec.json.decode(file.readline(_MOST_HEADER_BYTES), type=_Header)
            return _state(header, memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)), file.tell())
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise UsageError(f"{path} is damaged: {error}. Start without it, and save the state anew.") from None


def write_state(path: Path, state: State, durable: bool = True) -> None:
    """Whatever happens, `path` holds the old file or the new one, whole. If `durable`, also after a power cut."""
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".rxpipe-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                partial.chmod(path.stat().st_mode & 0o777)
            checksum = 0
            for piece in _pieces(state):
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
            file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _version(line: bytes) -> int | None:
    return int(found[1]) if (found := _FIRST_LINE.fullmatch(line)) else None


def _state(header: _Header, content: memoryview, offset: int) -> State:
    stated = offset + sum(each.size for entry in header.blocks.values() for each in entry.arrays.values())
    if stated > _MOST_BYTES:
        raise ValueError(f"it lists more than the limit of {_MOST_BYTES >> 30} GiB")
    if stated + _CHECKSUM_BYTES != len(content):
        raise ValueError(f"it should have {stated + _CHECKSUM_BYTES:,} bytes, but has {len(content):,}")
    if zlib.crc32(content[:stated]) != int.from_bytes(content[stated:], "little"):
        raise ValueError("its checksum is wrong")
    blocks = {}
    for name, entry in header.blocks.items():
        blocks[name] = BlockState(entry.kind, entry.settings, {})
        for key, layout in entry.arrays.items():
            flat = np.frombuffer(content[offset : offset + layout.size], layout.dtype)
            blocks[name].arrays[key], offset = flat.reshape(layout.shape), offset + layout.size
    return State(header.air, blocks)


def _pieces(state: State) -> Iterator[bytes | memoryview]:
    entries = {}
    for name, block in state.blocks.items():
        layouts = {key: {"dtype": array.dtype.str, "shape": array.shape} for key, array in block.arrays.items()}
        entries[name] = {"kind": block.kind, "settings": block.settings, "arrays": layouts}
    arrays = [array for block in state.blocks.values() for array in block.arrays.values()]
    if sum(array.nbytes for array in arrays) > _MOST_BYTES - _MOST_HEADER_BYTES:
        raise OSError(0, f"it is larger than the limit of {_MOST_BYTES >> 30} GiB")
    yield b"rxpipe-state %d\n%s\n" % (VERSION, msgspec.json.encode({"air": state.air, "blocks": entries}))
    for array in arrays:
        yield array.ravel().view(np.uint8).data
