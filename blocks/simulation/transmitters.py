"""What the users send: random data or the known payload, and the pilots of the training scheme."""

import numpy as np

from rxpipe import Air, Span

from ..assignment import PILOT, hops, sounding_places
from ..kernels.arrays import Array
from ..kernels.propagate import modulate
from ..kernels.random import pilot_schedule
from ..modulation import constellation
from ..training import allocation_of, amplitudes_by_position
from .draws import Draws, Purpose, integers
from .payload import payload


def by_slot(air: Air, blocks: Array) -> Array:
    """[frame, slot, subcarrier, user] of [block, sample, user]."""
    split = blocks.reshape(-1, air.frame_blocks, air.block_slots, air.block_subcarriers, air.users)
    return split.swapaxes(1, 2).reshape(-1, air.block_slots, air.subcarriers, air.users)


class Transmitters:
    def __init__(self, air: Air, draws: Draws) -> None:
        self._air, self._draws = air, draws
        self._scheme = _Pilots(air) if air.has_pilots else _InBins(air)

    def send(self, span: Span, assignment: Array | None = None) -> tuple[Array, Array]:
        """The data's bits, uint8 [frame, position, data sample, user], and all samples [block, sample, user]."""
        air, points = self._air, constellation(self._air.modulation)
        if air.payload_seed is None:
            frames = np.arange(span.first, span.end)
            if air.preamble and air.period_frames:  # a receiver counts frames from whichever preamble it hears first
                frames %= air.period_frames
            keys = self._draws.keys(Purpose.SYMBOLS, frames)
            labels = integers(keys, len(points), air.frame_blocks, air.data_samples, air.users)
        else:
            labels = payload(air, span)
        by_block = labels.reshape(-1, air.data_samples, air.users)
        if isinstance(self._scheme, _InBins):
            return labels, self._scheme.samples(span, by_block, points)
        training = self._scheme.random(span) if assignment is None else self._scheme.assigned(span, assignment)
        return labels, modulate(training, by_block, points)


class _Pilots:
    """The samples [block, sample, user] that come before the data."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._pilot_samples = np.arange(air.pilot_length)[:, None]
        self._turns = np.exp(-2j * np.pi * np.arange(air.pilot_length) / air.pilot_length).astype(np.complex64)

    def random(self, span: Span) -> Array:
        air = self._air
        index, sign = pilot_schedule(air.seed, air.schedule_blocks(span), air.users, air.pilot_length)
        return np.asarray(sign[:, None] * self._turns.take(index[:, None] * self._pilot_samples, mode="wrap"))

    def assigned(self, span: Span, assignment: Array) -> Array:
        air, length = self._air, self._air.block_samples - self._air.data_samples
        samples = np.zeros((span.count, air.frame_blocks, length, air.users), np.complex64)
        samples[:, :, : air.pilot_length] = self._turns.take(assignment[:, PILOT] * self._pilot_samples, mode="wrap")
        position, sample = (place[hops(air, assignment, span)] for place in sounding_places(air))
        samples[np.arange(span.count)[:, None], position, sample, np.arange(air.users)] = 1
        return samples.reshape(-1, length, air.users)


class _InBins:
    def __init__(self, air: Air) -> None:
        allocation, users = allocation_of(air), np.arange(air.users)
        pilot, self._data_amplitude = amplitudes_by_position(air)
        self._pilots = np.zeros((air.frame_blocks, allocation.bins, air.users), np.complex64)
        self._pilots[:, allocation.pilot_bins, users] = pilot[:, None]
        # Each bin takes its symbol from a list that starts with a row of zeros.
        rows = np.zeros((allocation.bins, air.users), np.int64)
        rows[allocation.data_bins.T, users] = 1 + np.arange(air.data_samples)[:, None]
        self._sources = (rows * air.users + users).ravel()
        self._transformed = allocation.reserved if air.training == "regular-pilots" else allocation.bins

    def samples(self, span: Span, labels: Array, points: Array) -> Array:
        blocks, _, users = labels.shape
        symbols = modulate(np.zeros((blocks, 1, users), np.complex64), labels, points)
        bins = symbols.reshape(blocks, -1).take(self._sources, axis=1).reshape(span.count, *self._pilots.shape)
        bins *= self._data_amplitude[:, None, None]
        bins += self._pilots
        bins[:, :, : self._transformed] = np.fft.fft(bins[:, :, : self._transformed], axis=2, norm="ortho")
        return bins.reshape(blocks, -1, users)
