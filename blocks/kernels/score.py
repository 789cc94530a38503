"""Compares estimates with the symbols sent, block by block."""

import numpy as np

from .arrays import Array, require_shape
from .compiler import REAL, kernel, reads, writes
from .vector import broadcast, conjugate, fma, if_greater, load, maximum, store, swap_parts


@kernel(reads(np.complex64, 3), reads(np.complex64, 3), REAL, REAL, writes(np.complex64, 3))
def _sums(estimates: Array, sent: Array, half_step: float, outermost: float, out: Array) -> None:
    blocks, length, users = sent.shape
    for block in range(blocks):
        for user in range(0, users, 8):
            count = users - user
            signal = error = along = across = wrong = broadcast(out, 0)
            for t in range(length):
                at = (block * length + t) * users + user
                x, estimate = load(sent, at, count), load(estimates, at, count)
                e = estimate - x
                signal, error = fma(x, x, signal), fma(e, e, error)
                along, across = fma(e, x, along), fma(swap_parts(e), conjugate(x), across)
                clipped = -maximum(-maximum(estimate, -outermost), -outermost)
                miss = if_greater(abs(clipped - x), half_step, 0.5, 0)
                wrong += maximum(miss, swap_parts(miss))
            for i, total in enumerate((signal, error, along, across, wrong)):
                store(out, (i * blocks + block) * users + user, total, count)


KERNELS = (_sums,)


def score_blocks(estimates: Array, sent: Array, half_step: float, outermost: float) -> tuple[Array, Array]:
    """SINR and the count of wrong decisions, both [block, user], from two arrays [block, sample, user].

    The SINR is that after the best complex gain for the block. The square constellation has its levels
    2 half_step apart, out to `outermost`.
    """
    require_shape("estimates", estimates, *sent.shape)
    blocks, length, users = sent.shape
    out = np.empty((5, blocks, users), np.complex64)
    _sums(estimates, sent, half_step, outermost, out)
    signal, error, along, across, wrong = out.real.astype(np.float64) + out.imag
    remainder = np.maximum(error - (along**2 + across**2) / signal, 1e-12 * length)
    return ((signal + along) ** 2 + across**2) / signal / remainder, wrong
