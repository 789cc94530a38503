"""Writes .npy files a few rows at a time, so that they open whenever the run stops."""

import contextlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rxpipe.errors import RunError

from ..kernels.arrays import Array
from .names import NpyNames
from .samples import raw_bytes

VERSION = 1


class NpyWriter:
    """Touches no file before the first `append`. All its arrays have equally many rows."""

    def __init__(self, names: NpyNames, fields: dict[str, Any], force: bool) -> None:
        self._names, self._force = names, force
        self._about = json.dumps({"format": "rxpipe-npy", "version": VERSION} | fields, indent=2).encode() + b"\n"
        self._descriptors: dict[Path, int] = {}
        self._rows = 0

    def resume(self) -> int:
        """Goes on after the rows that a killed process of this run wrote. Returns how many there are."""
        names = self._names
        try:
            arrays = {path: np.load(path, mmap_mode="r") for path in names.all() if path != names.about}
        except (FileNotFoundError, EOFError):  # it died in its first write
            arrays = {}
        self._rows = min(map(len, arrays.values()), default=0)
        if self._rows:
            self._descriptors = {path: os.open(path, os.O_WRONLY) for path in arrays}
            self._roll_back(arrays)
        self._force = True
        return self._rows

    def append(self, arrays: Mapping[Path, Array]) -> None:
        rows, path = self._rows + len(arrays[self._names.data]), self._names.about
        try:
            if not self._descriptors:
                for old in self._names.all() if self._force else ():
                    old.unlink(missing_ok=True)
                self._write(path, 0, memoryview(self._about))
                for path, array in arrays.items():
                    self._write(path, 0, _header(array, 0))
            for path, array in arrays.items():
                self._write(path, self._size(array, self._rows), raw_bytes(array))
            # The headers go last: if the process is killed, none counts a row that is not there.
            for path, array in arrays.items():
                self._write(path, 0, _header(array, rows))
        except BaseException as error:
            self._roll_back(arrays)
            if isinstance(error, OSError):
                kept = "What was written before is whole." if self._rows else "Nothing was written."
                raise RunError(f"Cannot write {error.filename or path}: {error.strerror}. {kept}") from None
            raise
        self._rows = rows

    def close(self) -> None:
        while self._descriptors:
            path, descriptor = self._descriptors.popitem()
            try:
                os.close(descriptor)
            except OSError as error:  # network file systems report a failed write here
                raise RunError(f"Cannot write {path}: {error.strerror}.") from None

    def _size(self, array: Array, rows: int) -> int:
        return len(_header(array, rows)) + rows * array[:1].nbytes

    def _write(self, path: Path, offset: int, data: memoryview) -> None:
        if path not in self._descriptors:
            self._descriptors[path] = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        while data:
            written = os.pwrite(self._descriptors[path], data, offset)
            data, offset = data[written:], offset + written

    def _roll_back(self, arrays: Mapping[Path, Array]) -> None:
        for path, descriptor in self._descriptors.items():
            with contextlib.suppress(OSError):  # the first error is the one to report
                if not self._rows:
                    path.unlink()
                elif path in arrays:
                    self._write(path, 0, _header(arrays[path], self._rows))
                    os.ftruncate(descriptor, self._size(arrays[path], self._rows))


def _header(array: Array, rows: int) -> memoryview:
    """NumPy pads it so that its length does not depend on the rows."""
    header = io.BytesIO()
    fields = {"descr": array.dtype.str, "fortran_order": False, "shape": (rows, *array.shape[1:])}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getbuffer()
