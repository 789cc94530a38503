"""Tidies up after a process that is killed. Run as a script, with the standard library alone, this is the janitor."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import Any, Self

_GRACE_SECONDS = 4.0  # for workers to leave by themselves
# A shell does the waiting, as it starts in a millisecond. Python is started only if there is work.
_WAIT = 'while read -r line; do order=$line; done; [ -z "$order" ] || exec "$0" -I -S "$1" "$order"'


class Janitor:
    """A small process that sleeps until this one is gone, and then carries out its last order."""

    def __init__(self, descriptors: Sequence[int] = ()) -> None:
        """It holds `descriptors` open, and with them their locks, until it is done."""
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _WAIT, sys.executable, __file__],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=descriptors,
            start_new_session=True,  # or a signal to the whole group would take it too
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.dismiss()

    def order(
        self,
        *,
        trim: Sequence[tuple[int, int]] = (),
        unlink: tuple[str, int] | None = None,
        end: Sequence[int] = (),
        remove: str | None = None,
    ) -> None:
        """`trim` has descriptors with the bytes of a row, to cut to equally many rows. `unlink` is a path with its
        inode, `end` has process ids, and `remove` is a folder."""
        line = json.dumps({"trim": trim, "unlink": unlink, "end": end, "remove": remove})
        with contextlib.suppress(BrokenPipeError):  # the stream matters more than a janitor that was killed
            if self._process.stdin:
                self._process.stdin.write(line.encode() + b"\n")

    def dismiss(self) -> None:
        with self._process:
            self._process.kill()


def trim_to_whole_rows(files: Sequence[tuple[int, int]]) -> int:
    """Returns how many rows they all have."""
    rows = min(os.fstat(descriptor).st_size // size for descriptor, size in files)
    for descriptor, size in files:
        os.ftruncate(descriptor, rows * size)
    return rows


def _reached(process: int, number: int) -> bool:
    try:
        os.kill(process, number)
    except OSError:
        return False
    return True


def _tidy(order: dict[str, Any]) -> None:
    if order["trim"]:
        trim_to_whole_rows(order["trim"])
    if order["unlink"]:
        path, inode = order["unlink"]
        if os.path.exists(path) and os.stat(path).st_ino == inode:
            os.unlink(path)
    left, deadline = order["end"], time.monotonic() + _GRACE_SECONDS
    while (left := [process for process in left if _reached(process, 0)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        _reached(process, signal.SIGKILL)
    if order["remove"]:
        shutil.rmtree(order["remove"], ignore_errors=True)


if __name__ == "__main__":
    _tidy(json.loads(sys.argv[1]))
