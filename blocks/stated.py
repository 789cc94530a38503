"""Where everything lies in a frame of a stated waveform. docs/own-waveform.md defines it."""

from typing import NamedTuple

import numpy as np

from rxpipe import Air, UsageError
from rxpipe.waveform import KnownSymbol, numbers, signed_bins

from .kernels.arrays import Array


class Part(NamedTuple):
    """A cyclic prefix and the bodies that follow it: a slot, or one turn of a known symbol."""

    start: int
    prefix: int
    repeats: int
    values: Array  # [used bin, user]; zero where there is data
    is_slot: bool


class Layout:
    """A symbol is one body, and so one FFT. The preamble is the parts in front of the first slot."""

    def __init__(self, air: Air) -> None:
        self.size = air.fft_size or 0
        self.bins = np.array(signed_bins(air.used_bins, self.size))
        pilots = [self.bins.tolist().index(each) for each in signed_bins(air.pilot_bins, self.size)]
        self.data_bins = np.setdiff1d(np.arange(air.subcarriers), pilots)  # places in `bins`
        self.parts = _parts(air, pilots)
        self.preamble = self.parts[: [part.is_slot for part in self.parts].index(True)]
        self.guard = min(part.prefix for part in self.parts)  # the spread of delays that every symbol bears

        symbols = [(part, repeat) for part in self.parts for repeat in range(part.repeats)]
        self.starts = np.array([part.start + part.prefix + repeat * self.size for part, repeat in symbols])
        self.known = np.stack([part.values for part, _ in symbols])  # [symbol, used bin, user]
        self.slots = np.flatnonzero([part.is_slot for part, _ in symbols])
        self.is_data = np.zeros(self.known.shape[:2], bool)
        self.is_data[self.slots[:, None], self.data_bins] = True

    def in_time(self, part: Part) -> Array:
        """[sample, user]"""
        spectrum = np.zeros((self.size, part.values.shape[1]), complex)
        spectrum[self.bins] = part.values
        body = np.fft.ifft(spectrum, axis=0, norm="ortho")
        return body[np.arange(-part.prefix, part.repeats * self.size) % self.size]


def require_stated(air: Air) -> None:
    if air.training != "stated":
        raise UsageError(f'It needs air.training "stated", not "{air.training}". The flowgraph "renew" is an example.')


def require_built_in(air: Air) -> None:
    if air.training == "stated":
        raise UsageError(
            'rxpipe receives a waveform with air.training "stated", but does not generate it. Give samples of it to '
            "'rxpipe run' with --input: a recording, such as capture.mat or capture.sigmf-meta, or a radio."
        )


def _parts(air: Air, pilots: list[int]) -> list[Part]:
    cycles = [np.reshape(numbers(values), (-1, len(pilots))) for values in air.pilot_values or ()]
    parts: list[Part] = []

    def add(prefix: int, repeats: int, values: Array, is_slot: bool) -> None:
        start = parts[-1].start + parts[-1].prefix + parts[-1].repeats * (air.fft_size or 0) if parts else 0
        parts.append(Part(start, prefix, repeats, values, is_slot))

    for slot, prefix in enumerate([*air.prefixes, None]):
        for symbol in air.known_symbols or ():
            for values in _turns(symbol, air.users) if symbol.after_slots == slot else ():
                add(symbol.prefix_in(air), symbol.repeats, values, False)
        if prefix is not None:
            values = np.zeros((air.subcarriers, air.users), complex)
            if cycles:
                values[pilots] = np.transpose([cycle[slot % len(cycle)] for cycle in cycles])
            add(prefix, 1, values, True)
    return parts


def _turns(symbol: KnownSymbol, users: int) -> list[Array]:
    if symbol.in_turn is None:
        return [np.array([numbers(values) for values in symbol.together or ()], complex).T]
    return [np.outer(numbers(symbol.in_turn), only).astype(complex) for only in np.eye(users)]
