"""A message as ZeroMQ frames: a msgpack header, then its arrays as they lie in memory."""

from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from ..message import Message, Span

VERSION = 1  # both ends of an edge are always the same installation


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message between processes holds arrays and plain values, not {type(value).__name__}")


def encode(message: Message) -> list[Any]:
    values, arrays = {}, {}
    for name, value in vars(message).items():
        if isinstance(value, np.ndarray):
            arrays[name] = np.asarray(value, order="C")
        else:
            values[name] = value
    layouts = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    header = msgpack.packb((VERSION, type(message).__name__, values, layouts), default=_plain)
    return [header, *(array.reshape(-1).view(np.uint8) for array in arrays.values())]


def decode(kind: type[Message], frames: Sequence[Any]) -> Message:
    version, name, values, layouts = msgpack.unpackb(frames[0], strict_map_key=False)
    if (version, name) != (VERSION, kind.__name__):
        raise ValueError(f"got {name} of version {version} on a port for {kind.__name__} of version {VERSION}")
    for (field, (dtype, shape)), frame in zip(layouts.items(), frames[1:], strict=True):
        array = np.frombuffer(frame, dtype).reshape(shape)
        values[field] = array if array.flags.aligned else array.copy()
    return kind(**values | {"span": Span(*values["span"])})
