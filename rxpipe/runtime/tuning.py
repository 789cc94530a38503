"""Settings of the whole process that a stream needs."""

import contextlib
import ctypes
import gc
import sys
import threading
from collections.abc import Iterator

import numpy as np
import threadpoolctl

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_SWITCH_SECONDS = 1e-4


def keep_freed_memory() -> None:
    """glibc gives large arrays back to the system, and their pages then fault in again for every message."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, 2**30)


def reserve_memory(size: int) -> None:
    """Touches that many bytes and frees them, so that the stream's first messages find their pages mapped."""
    np.ones(size, np.uint8)


class _Streams:
    """Runs in one process may overlap in any order. The first tunes it, and the last puts it back."""

    lock, count, undo = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def streaming() -> Iterator[None]:
    """One BLAS thread, quick turns at the interpreter lock, and no garbage collection over what set-up made."""
    with _Streams.lock:
        _Streams.count += 1
        if _Streams.count == 1:
            _Streams.undo.callback(sys.setswitchinterval, sys.getswitchinterval())
            _Streams.undo.callback(gc.unfreeze)
            _Streams.undo.enter_context(threadpoolctl.threadpool_limits(1))
            sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()
    try:
        yield
    finally:
        with _Streams.lock:
            _Streams.count -= 1
            if not _Streams.count:
                _Streams.undo.close()
