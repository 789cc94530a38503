"""Tells from a preamble whether it was sent on another air. The search cannot: it looks for repetition alone."""

import numpy as np

from rxpipe import Air

from ...kernels.arrays import Array
from ...ofdm import preamble_slots, subcarrier_bins
from .links import SIGNS

_STRAY, _EMPTY = 0.3, 0.02  # of a subcarrier's mean power
_LEAST_LIKENESS = 0.5


def mismatch(air: Air, symbols: Array) -> str | None:
    """Cause and fix, from every FFT bin [symbol, bin, channel] of the `SYMBOLS`. A weak signal gets no verdict."""
    signed = np.nan_to_num(symbols, posinf=0, neginf=0).astype(complex) * SIGNS[:, None, None]
    signed = signed.reshape(*signed.shape[:2], air.radios, air.antennas)
    used = subcarrier_bins(air) + signed.shape[1] // 2
    values, noises = signed.mean(axis=0), signed.var(axis=0).sum(axis=2)
    powers = np.vecdot(values, values).real
    if not (clear := powers[used].sum(axis=0) > noises[used].sum(axis=0)).any():
        return None
    power, noise = powers[:, clear].sum(axis=1), noises[:, clear].sum(axis=1)
    level, round_of_users = power[used].mean(), 3 * air.users
    stray = np.delete((power > _STRAY * level) & (power > 2 * noise), used)
    edges = power[np.r_[used[:round_of_users], used[-round_of_users:]]]
    if _likeness(air, values[used][:, clear]) < _LEAST_LIKENESS:
        return (
            "The preamble repeats, but its pattern is not that of this air, so the estimates may be wrong. Check that "
            "I and Q are not swapped, and that air.fft_size and air.subcarriers are right. A channel that is "
            "independent on each subcarrier looks the same, and spoils the timing."
        )
    if stray.any() or edges.max() < _EMPTY * level:
        return (
            f"The preamble {'reaches beyond' if stray.any() else 'does not fill'} the subcarriers of this air, so the "
            "estimates may be wrong. Check air.subcarriers, air.skip_dc and air.fft_size."
        )
    return None


def _likeness(air: Air, values: Array) -> float:
    """Of subcarriers [subcarrier, radio, antenna]. It is 1 if each link's channel is a pure delay."""
    known = preamble_slots(air)[0]
    steps = np.vecdot(values[:-1], values[1:])
    expected = known[1:] * known[:-1].conj() * (np.diff(subcarrier_bins(air)) == 1)[:, None]
    return float(abs(steps.T @ expected.conj()).sum() / ((abs(steps).T @ abs(expected)).sum() or 1))
