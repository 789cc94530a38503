"""Reads a file of any size without copying it."""

import mmap
import os
from pathlib import Path

import numpy as np

from rxpipe import UsageError
from rxpipe.errors import RunError

from ..kernels.arrays import Array

# Smaller windows cost more CPU per block, and so does MAP_POPULATE: the kernel maps many pages at each fault.
_WINDOW_BYTES = 2**26
_HUGE_PAGE = 2**21  # windows that start on one can be mapped in huge pages


class MappedFile:
    """Maps one window at a time. A window leaves memory with the last array that points into it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._window: Array = np.empty(0, np.uint8)
        self._start = 0

    def read(self, offset: int, size: int) -> Array:
        """Read-only bytes. It opens the file if need be."""
        if offset < self._start or offset + size > self._start + len(self._window):
            self._move_window(offset, size)
        return self._window[offset - self._start :][:size]

    def close(self) -> None:
        self._window = np.empty(0, np.uint8)
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _move_window(self, offset: int, size: int) -> None:
        if self._descriptor is None:
            try:
                self._descriptor = os.open(self._path, os.O_RDONLY)
            except OSError as error:
                raise UsageError(f"{self._path} cannot be read: {error.strerror}.") from None
        file_size = os.fstat(self._descriptor).st_size
        if offset + size > file_size:
            raise RunError(f"{self._path} became shorter while it was being read.")
        start = offset - offset % _HUGE_PAGE
        # A whole number of reads like this one, so that few pages are mapped twice.
        end = min(offset + max(_WINDOW_BYTES // size, 1) * size, file_size)
        try:
            mapping = mmap.mmap(self._descriptor, end - start, access=mmap.ACCESS_READ, offset=start)
        except OSError as error:
            raise RunError(f"{self._path} cannot be mapped into memory: {error.strerror}.") from None
        self._window, self._start = np.frombuffer(mapping, np.uint8), start
