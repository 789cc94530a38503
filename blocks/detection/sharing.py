"""Shares one message's work between threads. Kernels release the interpreter lock, so they run side by side."""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

THREADS_DOC = "Threads that share a large message. Unset: 2, or 1 on a single core."


class Sharing:
    """Part 0 runs on the caller's thread. Each part should use scratch space of its own number."""

    def __init__(self, threads: int | None) -> None:
        self.threads = threads or min(len(os.sched_getaffinity(0)), 2)
        self._pool = ThreadPoolExecutor(max(self.threads - 1, 1), "sharing")

    def map(self, work: Callable[[int, slice], T], count: int, least: int) -> list[T]:
        """Calls work(part, rows) on equal parts of `count` rows, none with fewer than `least`."""
        parts = max(min(self.threads, count // least), 1)
        if parts == 1:
            return [work(0, slice(0, count))]
        rows = [slice(*edges) for edges in itertools.pairwise(count * part // parts for part in range(parts + 1))]
        others = [self._pool.submit(work, part, rows[part]) for part in range(1, parts)]
        return [work(0, rows[0]), *(other.result() for other in others)]

    def close(self) -> None:
        self._pool.shutdown()
