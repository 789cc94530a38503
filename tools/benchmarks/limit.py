"""The limit: the time that combining alone would take at the rate of a large complex matrix product."""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from rxpipe.air import Air

_SIDE = 768


def least_cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """This thread's CPU time for the best of several runs, which other load disturbs least."""
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return min(times)


def cgemm_flops() -> float:
    """Floating-point operations a second on one BLAS thread."""
    a, b = np.random.default_rng(0).standard_normal((2, _SIDE, 2 * _SIDE), np.float32).view(np.complex64)
    out = np.empty_like(a)
    with threadpool_limits(1):
        return 8 * _SIDE**3 / least_cpu_seconds(lambda: np.matmul(a, b, out=out), repeats=8)


def limit_us_per_block(air: Air) -> float:
    """For every user on every antenna, 8 operations a sample: 344 kFLOP for a block of the testbed."""
    return 8 * air.block_samples * air.channels * air.users / cgemm_flops() * 1e6
