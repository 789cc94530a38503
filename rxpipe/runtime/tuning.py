"""Settings of the whole process that a stream needs."""

import contextlib
import ctypes
import gc
import sys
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


@contextlib.contextmanager
def streaming() -> Iterator[None]:
    """One BLAS thread, quick turns at the interpreter lock, and no garbage collection over what set-up made."""
    switch_seconds = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()
    try:
        with threadpoolctl.threadpool_limits(1):
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(switch_seconds)
