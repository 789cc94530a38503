"""Refuses sizes that cannot fit in memory, before anything is allocated."""

import contextlib
import os
import resource
from pathlib import Path

from rxpipe import UsageError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(size: int, what: str, fix: str) -> None:
    """`size` counts only bytes that are surely needed at once, so that nothing which would work is refused."""
    if size > (room := most_memory()):
        raise UsageError(
            f"{what} would take at least {size / 2**30:,.1f} GiB, but this process may have only "
            f"{room / 2**30:,.1f} GiB of memory. {fix}."
        )


def most_memory() -> int:
    """The least of the machine's memory, its container's, and the process's own limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
