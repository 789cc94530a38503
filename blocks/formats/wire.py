"""Our own messages over tcp and ipc: a msgpack header, then raw arrays. docs/formats.md defines them."""

import dataclasses
import math
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rxpipe import Air
from rxpipe.errors import RunError

from ..kernels.arrays import Array
from .samples import SAMPLE_TYPES, SampleType

VERSION = 1
MOST_MESSAGE_BYTES = 2**30  # the largest frame that [air] allows

_MOST_HEADER_BYTES = 2**16
_MOST_SLOT = 2**48


class Malformed(Exception):
    """Its message says what is wrong with a received message, as a clause."""


class Header(NamedTuple):
    start: int
    first: int
    end: bool
    radio: int | None
    air: dict[str, Any]
    assignment: Any = None  # unchecked


class SlotsMessage(NamedTuple):
    header: Header
    samples: Array | None  # None at the end of the stream


def stated_air(air: Air) -> dict[str, Any]:
    """Unset keys are stated too, so that a receiver which sets one is told."""
    return {field.name: None for field in dataclasses.fields(air)} | air.table()


def encode_header(kind: str, start: int, first: int, **fields: Any) -> bytes:
    common = {"version": VERSION, "kind": kind, "radio": None, "start": start, "first": int(first), "end": False}
    packed: bytes = msgpack.packb(common | fields)
    if len(packed) > _MOST_HEADER_BYTES:
        raise RunError(
            f"A message's header would take {len(packed):,} bytes; the limit is {_MOST_HEADER_BYTES:,}. "
            "Serve fewer users, or each by fewer radios."
        )
    return packed


def decode_slots(parts: Sequence[bytes | memoryview]) -> SlotsMessage:
    """Checks a message against itself. The samples are not copied unless they are misaligned."""
    fields = _unpack(parts[0])
    if (kind := fields.get("kind")) != "slots":
        raise Malformed(f"its kind is {reprlib.repr(kind)}, where 'slots' is needed")
    header = Header(
        start=_field(fields, "start", int),
        first=_field(fields, "first", int),
        end=_field(fields, "end", bool, default=False),
        radio=None if fields.get("radio") is None else _field(fields, "radio", int),
        air=_field(fields, "air", dict, default={}),
        assignment=fields.get("assignment"),
    )
    if not 0 <= header.first < _MOST_SLOT:
        raise Malformed(f"its slot number {header.first} is outside 0 to 2^48")
    if header.end:
        if len(parts) != 1:
            raise Malformed("it ends the stream, but is more than a header")
        return SlotsMessage(header, None)
    if len(parts) != 2:
        raise Malformed(f"it must have 2 parts, a header and samples, but has {len(parts)}")
    sample_type, shape = _sample_type(fields), _field(fields, "shape", list)
    if len(shape) != 3 or not all(type(side) is int and side > 0 for side in shape):
        raise Malformed(f"its shape {reprlib.repr(shape)} is not [slots, subcarriers, channels]")
    raw, size = np.frombuffer(parts[1], np.uint8), math.prod(shape) * sample_type.size
    if len(raw) != size:
        raise Malformed(f"it has {len(raw)} bytes of samples, but shape {shape} of {sample_type.name} takes {size}")
    samples = sample_type.view(raw, *shape)
    return SlotsMessage(header, samples if samples.flags.aligned else samples.copy())


def _unpack(part: bytes | memoryview) -> dict[str, Any]:
    try:
        fields = msgpack.unpackb(part) if len(part) <= _MOST_HEADER_BYTES else None
    except (ValueError, TypeError, OverflowError):
        fields = None
    if not isinstance(fields, dict):
        raise Malformed("it does not start with a msgpack header, so the sender may be some other program")
    if (version := _field(fields, "version", int)) != VERSION:
        fix = "; upgrade rxpipe" if version > VERSION else ""
        raise Malformed(f"it has format version {version}, and this release reads version {VERSION}{fix}")
    return fields


def _field(fields: dict[str, Any], key: str, kind: type, default: Any = None) -> Any:
    value = default if fields.get(key) is None else fields[key]
    if value is None:
        raise Malformed(f"its header has no '{key}'")
    if type(value) is not kind:
        raise Malformed(f"its '{key}' is {reprlib.repr(value)}, which is no {kind.__name__}")
    return value


def _sample_type(fields: dict[str, Any]) -> SampleType:
    name = _field(fields, "dtype", str)
    for sample_type in SAMPLE_TYPES:
        if name == sample_type.name:
            return sample_type
    raise Malformed(f"its dtype {reprlib.repr(name)} is not {' or '.join(known.name for known in SAMPLE_TYPES)}")
