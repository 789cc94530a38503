"""GNU Radio's serialised values (PMT), as in its stream tags and metadata files. They are big-endian."""

import struct
from typing import Any

import numpy as np

_TRUE, _FALSE, _SYMBOL, _INT32, _REAL, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICTIONARY, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _REAL: ">d", _UINT64: ">Q", _INT64: ">q"}
_ELEMENTS = ("u1", "i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16")
_MOST_DEPTH = 100
_MOST_VALUES = 2**18  # for one reader; a uniform vector counts as one


class PmtError(ValueError):
    """The bytes are no PMT value."""


class PmtCutError(PmtError):
    """The bytes end inside a value."""


def read_pmt(data: bytes | memoryview, start: int = 0) -> tuple[Any, int]:
    """The value at `start`, and where it ends.

    Symbols become strings, pairs and tuples tuples, vectors lists, uniform vectors arrays, and dictionaries
    dictionaries. Nil, which is also the empty dictionary, becomes None.
    """
    reader = PmtReader(data, start)
    return reader.value(), reader.place


def pmt_bytes(value: bool | int | float | str | tuple | dict | None) -> bytes:
    """Whole numbers are written as uint64, unless they are negative."""
    if value is None or isinstance(value, bool):
        return bytes([{None: _NIL, True: _TRUE, False: _FALSE}[value]])
    if isinstance(value, str):
        return struct.pack(">BH", _SYMBOL, len(text := value.encode())) + text
    if isinstance(value, int):
        return struct.pack(">Bq", _INT64, value) if value < 0 else struct.pack(">BQ", _UINT64, value)
    if isinstance(value, float):
        return struct.pack(">Bd", _REAL, value)
    if isinstance(value, dict):
        links = (bytes([_DICTIONARY, _PAIR]) + pmt_bytes(key) + pmt_bytes(item) for key, item in value.items())
        return b"".join(links) + bytes([_NIL])
    return struct.pack(">BI", _TUPLE, len(value)) + b"".join(map(pmt_bytes, value))


class PmtReader:
    """Reads one value after another from `place` on."""

    def __init__(self, data: bytes | memoryview, place: int) -> None:
        self._data, self.place = data, place
        self._values = 0

    def expect(self, count: int) -> None:
        if self._values + count > _MOST_VALUES:
            raise PmtError(f"it holds more than the limit of {_MOST_VALUES:,} values")

    def value(self, depth: int = 0) -> Any:
        self.expect(1)
        self._values += 1
        if depth > _MOST_DEPTH:
            raise PmtError(f"its values are nested more than {_MOST_DEPTH} deep")
        kind = self._number("B")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self._number(_NUMBERS[kind])
        if kind == _SYMBOL:
            return bytes(self._take(self._number(">H"))).decode(errors="replace")
        if kind == _COMPLEX:
            return complex(self._number(">d"), self._number(">d"))
        if kind in (_VECTOR, _TUPLE):
            self.expect(count := self._number(">I"))
            values = [self.value(depth + 1) for _ in range(count)]
            return values if kind == _VECTOR else tuple(values)
        if kind in (_PAIR, _DICTIONARY):
            return self._linked(depth)
        if kind == _UNIFORM:
            return self._uniform()
        raise PmtError(f"byte {self.place - 1} is {kind:#04x}, which starts no PMT value")

    def _linked(self, depth: int) -> Any:
        """Walks a dictionary's links in a loop, as it may be long. GNU Radio 3.8 links it with plain pairs."""
        if not self._comes(_PAIR, _SYMBOL):
            return self.value(depth + 1), self.value(depth + 1)
        entries: dict[str, Any] = {}
        while True:
            self.place += 1
            entries.setdefault(self.value(depth + 1), self.value(depth + 1))
            if not (self._comes(_DICTIONARY, _PAIR, _SYMBOL) or self._comes(_PAIR, _PAIR, _SYMBOL)):
                return entries if (rest := self.value(depth + 1)) is None else (entries, rest)
            self.place += 1

    def _comes(self, *kinds: int) -> bool:
        return self._data[self.place : self.place + len(kinds)] == bytes(kinds)

    def _uniform(self) -> np.ndarray:
        element, count = self._number("B"), self._number(">I")
        if element >= len(_ELEMENTS):
            raise PmtError(f"a uniform vector has the unknown element type {element:#04x}")
        self._take(self._number("B"))
        dtype = np.dtype(_ELEMENTS[element])
        return np.frombuffer(bytes(self._take(count * dtype.itemsize)), dtype)

    def _number(self, layout: str) -> Any:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))[0]

    def _take(self, count: int) -> bytes | memoryview:
        if self.place + count > len(self._data):
            raise PmtCutError("it ends inside a PMT value")
        self.place += count
        return self._data[self.place - count : self.place]
