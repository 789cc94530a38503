"""The header that GNU Radio's ZeroMQ blocks put in front of a message's items when Pass Tags is on."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from .pmt import PmtError, PmtReader, pmt_bytes

_START = struct.Struct("<HBQQ")  # magic, version, index of the first item, number of tags
_OFFSET = struct.Struct("<Q")
_MAGIC, _VERSION = 0x5FF0, 1
_MOST_TAGS = 2**20


class HeaderError(ValueError):
    """A message starts like a header, but is none."""


class Tag(NamedTuple):
    item: int  # counted from the start of the flowgraph
    key: str
    value: Any


class Tagged(NamedTuple):
    first: int
    tags: list[Tag]
    items: memoryview


def has_header(message: memoryview) -> bool:
    """Samples match the magic now and then, but not the zeros of a small tag count as well."""
    if len(message) < _START.size:
        return False
    magic, version, _, count = _START.unpack_from(message)
    return magic == _MAGIC and 0 < version < 16 and count < _MOST_TAGS


def split_header(message: memoryview) -> Tagged:
    """The header states no length, so every tag is walked to find the items."""
    _, version, first, count = _START.unpack_from(message)
    if version != _VERSION:
        raise HeaderError(f"its version is {version}, and only {_VERSION} is known")
    reader, tags = PmtReader(message, _START.size), []
    try:
        reader.expect(3 * count)
        for _ in range(count):
            (item,) = _OFFSET.unpack_from(message, reader.place)
            reader.place += _OFFSET.size
            key, value, _source = reader.value(), reader.value(), reader.value()
            tags.append(Tag(item, str(key), value))
    except struct.error:
        raise HeaderError("it ends inside a tag") from None
    except PmtError as error:
        raise HeaderError(str(error)) from None
    return Tagged(first, tags, message[reader.place :])


def header_bytes(first: int, tags: Sequence[Tag]) -> bytes:
    source = pmt_bytes("rxpipe")
    parts = (_OFFSET.pack(tag.item) + pmt_bytes(tag.key) + pmt_bytes(tag.value) + source for tag in tags)
    return _START.pack(_MAGIC, _VERSION, first, len(tags)) + b"".join(parts)


def nanoseconds_of(rx_time: Any) -> int | None:
    """None unless it is whole seconds and a fraction. One float would round today's time to several samples."""
    match rx_time:
        case (int(seconds), float(fraction)) if abs(fraction) < 2**32:
            return seconds * 10**9 + round(fraction * 1e9)
    return None
