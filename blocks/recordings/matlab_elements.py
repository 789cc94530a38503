"""Walks a version 5 MATLAB file without loading it. SciPy trusts the sizes and types that a file states."""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES, _OPAQUE_CLASS, _COMPLEX_FLAG = range(6, 16), 17, 0x800
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_MOST_VARIABLES = 2**16
_MOST_LABEL_BYTES = 4096  # of a name or a shape
_STEP = 2**16


class Variable(NamedTuple):
    name: str
    place: int  # in the file
    values: int  # 0 unless it is a full array of complex numbers
    loaded_bytes: int


def variables_in(file: BinaryIO) -> Iterator[Variable]:
    """Raises ValueError, struct.error or zlib.error for a damaged file, as does `check_parts`."""
    place, end = _HEADER_BYTES, file.seek(0, os.SEEK_END)
    for _ in range(_MOST_VARIABLES + 1):
        if place == end:
            return
        element = _Element(file, place)
        if element.end > end:
            raise ValueError("it ends inside a variable")
        name, values = element.heading()
        # Complex numbers are loaded in single or double precision, beside their two parts.
        stored = element.part(values) if values else 0
        yield Variable(name, place, values, stored + 8 * values)
        place = element.end
    raise ValueError(f"it has more than {_MOST_VARIABLES:,} variables")


def check_parts(file: BinaryIO, variable: Variable) -> None:
    """The imaginary part's type and size stand behind the real part."""
    element = _Element(file, variable.place)
    element.heading()
    left = element.part(variable.values)
    left = 4 if element.short else left + -left % 8
    while left:
        left -= len(element.read(min(left, _STEP)))
    element.part(variable.values)


class _Element:
    def __init__(self, file: BinaryIO, place: int) -> None:
        file.seek(_HEADER_BYTES - 2)
        self._file, self._order = file, "<" if file.read(2) == b"IM" else ">"
        file.seek(place)
        kind, size = struct.unpack(f"{self._order}II", file.read(8))
        self.end, self.short = place + 8 + size, False
        self._packed = zlib.decompressobj() if kind == _COMPRESSED else None
        if (self._tag()[0] if self._packed else kind) != _MATRIX:
            raise ValueError(f"no variable starts at byte {place:,}")

    def heading(self) -> tuple[str, int]:
        (flags,) = struct.unpack_from(f"{self._order}I", self.read(16), 8)
        if flags & 0xFF == _OPAQUE_CLASS:
            return self._label().decode("latin-1"), 0
        sides, name = self._label(), self._label().decode("latin-1")
        shape = struct.unpack(f"{self._order}{len(sides) // 4}I", sides)
        return name, math.prod(shape) if flags & 0xFF in _NUMERIC_CLASSES and flags & _COMPLEX_FLAG else 0

    def part(self, values: int) -> int:
        """The bytes of the real or imaginary part that comes next."""
        kind, size = self._tag()
        if kind not in _TYPE_BYTES or size != values * _TYPE_BYTES[kind]:
            raise ValueError("a variable's values do not fit its shape")
        return size

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            held = self._packed.unconsumed_tail if self._packed else b""
            more = held or self._file.read(min(_STEP if self._packed else size, self.end - self._file.tell()))
            unpacked = self._packed.decompress(more, size - len(data)) if self._packed else more
            if not (more or unpacked) or (self._packed and self._packed.eof and not unpacked):
                raise ValueError("a variable ends early")
            data += unpacked
        return data

    def _tag(self) -> tuple[int, int]:
        """Up to 4 bytes of data may follow a short tag, which holds type and size in one word."""
        (word,) = struct.unpack(f"{self._order}I", self.read(4))
        self.short = word > 0xFFFF
        return (word & 0xFFFF, word >> 16) if self.short else (word, *struct.unpack(f"{self._order}I", self.read(4)))

    def _label(self) -> bytes:
        if (size := self._tag()[1]) > _MOST_LABEL_BYTES:
            raise ValueError(f"a name or a shape takes {size:,} bytes")
        return self.read(4 if self.short else size + -size % 8)[:size]
