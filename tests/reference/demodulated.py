"""OFDM demodulation from the equations, in double precision."""

import numpy as np


def demodulate(samples, size, bins, windows, dc):
    """Subcarriers [symbol, subcarrier, channel] and each window's sum [symbol, channel]."""
    antennas, n = samples.shape[1] // len(windows.carriers), np.arange(size)
    out = np.zeros((len(windows.starts), len(bins), samples.shape[1]), complex)
    sums = np.zeros(out.shape[::2], complex)
    for (symbol, radio), start in np.ndenumerate(windows.starts):
        own = slice(radio * antennas, (radio + 1) * antennas)
        window = samples[start : start + size, own].astype(complex)
        carrier = np.exp(2j * np.pi * (windows.phases[symbol, radio] + windows.carriers[radio] * n))
        basis = np.exp(2j * np.pi * np.outer(bins, n - windows.leads[symbol, radio]) / size) / np.sqrt(size)
        out[symbol, :, own] = basis.conj() @ ((window - dc[own]) / carrier[:, None])
        sums[symbol, own] = window.sum(axis=0)
    return out, sums
