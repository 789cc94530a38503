"""The time-domain waveform, as transmitters and receiver share it. docs/formats.md defines it."""

import numpy as np

from rxpipe import Air

from .kernels.arrays import Array

PREAMBLE_SYMBOLS, PLAIN_SYMBOLS = 16, 12  # the rest are negated


def front_end_for(air: Air) -> str:
    """The block that makes slots of a stream of samples."""
    if air.training == "stated":
        return "burst-finder"
    return "ofdm" if air.fft_size else "slicer"


def subcarrier_bins(air: Air) -> Array:
    """The FFT bin of each subcarrier, from -fft_size / 2 on."""
    bins = np.arange(air.subcarriers) - air.subcarriers // 2
    return bins + air.skip_dc * (bins >= 0)


def to_time(air: Air, values: Array) -> Array:
    """Symbols without prefixes [..., sample, stream], of [..., subcarrier, stream]."""
    spectrum = np.zeros((*values.shape[:-2], air.fft_size or 0, values.shape[-1]), np.complex64)
    spectrum[..., subcarrier_bins(air), :] = values
    return np.fft.ifft(spectrum, axis=-2, norm="ortho")


def modulated(air: Air, frames: Array) -> Array:
    """The samples in time [sample, stream] of frames [frame, slot, subcarrier, stream]."""
    size = air.fft_size or 0
    order = np.concatenate([slot * size + np.arange(-prefix, size) % size for slot, prefix in enumerate(air.prefixes)])
    symbols = to_time(air, frames).reshape(len(frames), -1, frames.shape[-1])
    return symbols.take(order, axis=1).reshape(-1, frames.shape[-1])


def preamble_length(air: Air) -> int:
    return PREAMBLE_SYMBOLS * (air.fft_size or 0) * air.preamble


def preamble_slots(air: Air) -> Array:
    """What the users send, [symbol, subcarrier, user]. The symbols follow each other without prefixes."""
    subcarrier = np.arange(air.subcarriers)
    owned = (subcarrier // 3 % air.users)[:, None] == np.arange(air.users)
    values = owned * np.exp(1j * np.pi * subcarrier**2 / air.subcarriers)[:, None] * np.sqrt(air.users)
    signs = np.where(np.arange(PREAMBLE_SYMBOLS) < PLAIN_SYMBOLS, 1, -1)
    return (signs[:, None, None] * values).astype(np.complex64)


def frame_start(air: Air, frame: int) -> int:
    """A frame's first sample, counted from the start of the first preamble."""
    preambles = 1 + (frame // air.period_frames if air.period_frames else 0)
    return frame * air.frame_length + preambles * preamble_length(air)
