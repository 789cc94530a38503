"""Writes a SigMF recording and its side files, so that they open whenever the run stops."""

import contextlib
import fcntl
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rxpipe.errors import RunError
from rxpipe.janitor import Janitor, trim_to_whole_rows

from .names import FileNames

# Captures come last, so that a gap is one small write over this ending and not a new file.
_ENDING = b"\n  ]\n}\n"


class SigmfWriter:
    """Touches no file before the first `append`. Each `append` is written whole or not at all."""

    def __init__(self, names: FileNames, fields: dict[str, Any], force: bool, frame_bytes: Mapping[Path, int]) -> None:
        """`frame_bytes` has what a frame adds to the data and to each side file with rows of one size."""
        self._names, self._force, self._frame_bytes = names, force, frame_bytes
        self._janitor: Janitor | None = None
        head = json.dumps({"global": fields, "annotations": []}, indent=2).removesuffix("\n}")
        self._head = f'{head},\n  "captures": ['.encode()
        self._descriptors: dict[Path, int] = {}
        self._sizes: dict[Path, int] = {}  # as of the last whole append; the metadata's is without its ending
        self._in_file = 0
        self._in_stream: int | None = None

    def resume(self, frame_samples: int) -> int:
        """Goes on after the last whole frame that a killed process of this run wrote. Returns how many there are."""
        meta = self._names.meta
        try:
            for path in *self._frame_bytes, meta:
                self._descriptors[path] = os.open(path, os.O_WRONLY)
            self._lock()  # waits for that process's janitor
            frames = trim_to_whole_rows(self._rows())
        except FileNotFoundError:
            frames = 0
        if not frames:
            self.close()
            self._force = True
            return 0
        self._in_file = frames * frame_samples
        self._sizes = {path: frames * size for path, size in self._frame_bytes.items()}
        self._sizes[meta] = _end_of_captures(meta.read_bytes(), self._in_file)
        self._roll_back()
        self._hire_janitor()
        return frames

    def append(
        self, first: int, count: int, data: memoryview, beside: Mapping[Path, Sequence[memoryview]],
        news: Mapping[str, Any] | None = None,
    ) -> None:  # fmt: skip
        """Adds `count` samples per channel, from sample `first` of the stream, and their part of each side file.

        `news` are fields for a capture that starts here.
        """
        # The data goes last: if the process is killed, every sample has its capture and its side rows.
        writes = {**beside, self._names.data: [data]}
        if first != self._in_stream or news:
            writes = {self._names.meta: [self._capture(first, news or {})], **writes}
        path, sizes = self._names.meta, dict(self._sizes)
        try:
            if not self._descriptors:
                self._remove_old_output()
                for path in writes:
                    self._descriptors[path] = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
                self._lock()
                self._hire_janitor()
            for path, parts in writes.items():
                end = self._write(path, sizes.get(path, 0), parts)
                sizes[path] = end - len(_ENDING) if path == self._names.meta else end
        except BaseException as error:
            self._roll_back()
            if isinstance(error, OSError):
                kept = "What was written before is whole." if self._in_file else "Nothing was written."
                raise RunError(f"Cannot write {error.filename or path}: {error.strerror}. {kept}") from None
            raise
        self._sizes, self._in_file, self._in_stream = sizes, self._in_file + count, first + count

    def close(self) -> None:
        if self._janitor:
            self._janitor.dismiss()
        while self._descriptors:
            path, descriptor = self._descriptors.popitem()
            try:
                os.close(descriptor)
            except OSError as error:  # network file systems report a failed write here
                raise RunError(f"Cannot write {path}: {error.strerror}.") from None

    def _rows(self) -> list[tuple[int, int]]:
        return [(self._descriptors[path], size) for path, size in self._frame_bytes.items()]

    def _lock(self) -> None:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(self._descriptors[self._names.data], fcntl.LOCK_EX)

    def _hire_janitor(self) -> None:
        """SIGKILL can end a write halfway, and only another process can then undo it."""
        self._janitor = Janitor([descriptor for descriptor, _ in self._rows()])
        self._janitor.order(trim=self._rows())

    def _capture(self, first: int, news: Mapping[str, Any]) -> memoryview:
        entry = json.dumps({"core:sample_start": self._in_file, "core:global_index": first, **news}).encode()
        return memoryview((b"," if self._in_file else self._head) + b"\n    " + entry + _ENDING)

    def _remove_old_output(self) -> None:
        """Unlinks rather than truncates, as another run may have the old data mapped."""
        if self._force:
            for path in self._names.all():
                path.unlink(missing_ok=True)

    def _write(self, path: Path, offset: int, parts: Sequence[memoryview]) -> int:
        if path not in self._descriptors:
            self._descriptors[path] = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        for part in parts:
            while part:
                written = os.pwrite(self._descriptors[path], part, offset)
                part, offset = part[written:], offset + written
        return offset

    def _roll_back(self) -> None:
        for path, descriptor in self._descriptors.items():
            with contextlib.suppress(OSError):  # the first error is the one to report
                if path not in self._sizes:
                    path.unlink()
                elif path == self._names.meta:
                    os.ftruncate(descriptor, self._write(path, self._sizes[path], [memoryview(_ENDING)]))
                else:
                    os.ftruncate(descriptor, self._sizes[path])


def _end_of_captures(meta: bytes, samples: int) -> int:
    """Where the last entry ends that has any of these samples."""
    entries = re.finditer(rb'\{"core:sample_start": (\d+), "core:global_index": \d+\}', meta)
    return max(entry.end() for entry in entries if int(entry[1]) < samples)
