"""Takes a lock on a preamble, and checks it at each later one."""

import numpy as np

from rxpipe import Air

from ...absence import zeroed
from ...kernels.arrays import Array
from ...kernels.demodulate import Demodulator, Windows
from ...ofdm import PLAIN_SYMBOLS, preamble_length
from .backlog import Backlog
from .clocks import Clocks
from .links import SIGNS, SYMBOLS, LinkMeter, Links
from .mismatch import mismatch
from .search import find_repetition, whole_subcarriers


class Locker:
    """Its methods take the time at which the preamble starts, and need the samples that `reach` names.

    Where `dc` is None, they measure it in the preamble. Radios that `absent` marks are not listened to.
    """

    def __init__(self, air: Air, demodulator: Demodulator) -> None:
        self._air, self._size, self._length = air, air.fft_size or 0, preamble_length(air)
        self._demodulator, self._meter = demodulator, LinkMeter(air)

    def reach(self, clocks: Clocks, time: int) -> tuple[int, int]:
        least, most = clocks.delay_range(time + self._length // 2)
        start = clocks.origin + time
        return start + least, start + most + self._length

    def check(self, clocks: Clocks, time: int, backlog: Backlog, dc: Array | None, absent: Array) -> bool:
        """Whether a radio hears the preamble where the clocks expect it. If so, they learn from it."""
        first, end = self.reach(clocks, time)
        samples = self._stretch(backlog, first, end, absent)
        dc = dc if dc is None else dc * ~absent.repeat(self._air.antennas)
        links = self._measure(clocks, time, samples, first, dc)
        if not (links.heard | absent).all() and self._retune(clocks, samples, ~links.heard):
            links = self._measure(clocks, time, samples, first, dc)
        if links.heard.any():
            clocks.learn(time + self._length // 2, links)
        return bool(links.heard.any())

    def acquire(self, start: int, time: int, backlog: Backlog, dc: Array | None, absent: Array) -> Clocks | None:
        """Clocks for which the preamble of this time is at about the sample `start`."""
        clocks = Clocks(self._air, start - time, time + self._length // 2)
        samples = self._stretch(backlog, start, start + self._length, absent)
        if not self._retune(clocks, samples, ~clocks.heard):
            return None
        return clocks if self.check(clocks, time, backlog, dc, absent) else None

    def _stretch(self, backlog: Backlog, first: int, end: int, absent: Array) -> Array:
        samples = backlog.stretch(first, end)
        return zeroed(self._air, samples, np.flatnonzero(absent).tolist()) if absent.any() else samples

    def doubt(self, clocks: Clocks, time: int, backlog: Backlog) -> str | None:
        """Why the preamble just acquired seems to be of another air, if it does."""
        air, (first, end) = self._air, self.reach(clocks, time)
        first, end = max(first, backlog.first), min(end, backlog.end)
        windows, samples = self._windows(clocks, time, first), backlog.stretch(first, end)
        windows = windows._replace(starts=windows.starts.clip(0, len(samples) - self._size))
        every_bin = Demodulator(self._size, np.arange(self._size) - self._size // 2, air.radios, air.antennas)
        dc = self._dc_in(every_bin(samples, windows, np.zeros(air.channels))[1], windows.phases)
        return mismatch(air, every_bin(samples, windows, dc)[0])

    def _windows(self, clocks: Clocks, time: int, first: int) -> Windows:
        windows = clocks.windows(time + SYMBOLS * self._size, self._size // 2)
        return windows._replace(starts=windows.starts + (clocks.origin - first))

    def _measure(self, clocks: Clocks, time: int, samples: Array, first: int, dc: Array | None) -> Links:
        windows = self._windows(clocks, time, first)
        if dc is None:
            dc = self._dc_in(self._demodulator(samples, windows, np.zeros(self._air.channels))[1], windows.phases)
        return self._meter(self._demodulator(samples, windows, dc)[0])

    def _dc_in(self, sums: Array, phases: Array) -> Array:
        """In the windows' sums the signal flips and turns with the carrier, and DC does neither."""
        signal = (SIGNS[:, None] * np.exp(2j * np.pi * phases)).repeat(self._air.antennas, axis=1)
        weights = 1 - signal * signal.conj().mean(axis=0)
        return np.asarray(np.vecdot(weights.T, np.nan_to_num(sums).T) / weights.sum(axis=0).real / self._size)

    def _retune(self, clocks: Clocks, samples: Array, radios: Array) -> bool:
        """Takes these radios' carriers from the repetition alone. Returns whether any shows it."""
        found, antennas = find_repetition(self._air, samples), self._air.antennas
        if found is None or not len(tuned := np.flatnonzero(radios & found.heard)):
            return False
        repeated = samples[found.start + self._size :][: (PLAIN_SYMBOLS - 2) * self._size]
        for radio in tuned.tolist():
            own = repeated[:, radio * antennas : (radio + 1) * antennas]
            shift = whole_subcarriers(self._air, own, found.carriers[radio])
            clocks.retune(radio, found.carriers[radio] + shift / self._size)
        return True
