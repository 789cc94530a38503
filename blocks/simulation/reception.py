"""The simulated uplink in the time domain.

A frame's **segment** is what users send for it: its preamble, if it has one, and its slots. Its **stretch** is the part
of the radios' stream that ends when the segment has reached the last of them.
"""

import functools

import numpy as np

from rxpipe import Air, Span

from .. import ofdm
from ..kernels.arrays import Array
from ..kernels.propagate import quantize
from .converters import Converters
from .draws import Purpose, gaussian
from .impairments import Impairments, Offsets
from .sampling import Clock, Route, Symbols
from .transmitters import by_slot
from .uplink import Uplink


def segment_start(air: Air, frame: int) -> int:
    return ofdm.frame_start(air, frame - 1) + air.frame_length if frame else 0


def _segment_at(air: Air, time: int) -> int:
    periods, within = divmod(time, segment_start(air, air.period_frames)) if air.period_frames else (0, time)
    return periods * (air.period_frames or 0) + max(within - ofdm.preamble_length(air), 0) // air.frame_length


def _routes(air: Air, offsets: Offsets) -> list[list[Route]]:
    """For each set of antennas. Radios, and users, share a route where they all have the same offsets."""

    def sets(size: int, *columns: Array) -> list[tuple[slice, list[float]]]:
        rows = np.stack(columns, axis=1)
        if (rows == rows[0]).all():
            return [(slice(None), rows[0].tolist())]
        return [(slice(number * size, (number + 1) * size), row) for number, row in enumerate(rows.tolist())]

    start = offsets.start_samples
    radios = sets(air.antennas, offsets.radio_delay, offsets.radio_carrier_hz, offsets.radio_clock_ppm)
    senders, clock = sets(1, offsets.user_delay, offsets.user_carrier_hz), functools.cache(lambda ppm: Clock(air, ppm))
    return [
        [
            Route(users, antennas, clock(ppm), start, delay + user_delay, (hz + user_hz) / air.stream_rate)
            for users, (user_delay, user_hz) in senders
        ]
        for antennas, (delay, hz, ppm) in radios
    ]


class Reception:
    """A stretch depends on its frame's number alone. With `loop`, what is sent repeats after air.period_frames."""

    def __init__(self, settings: Impairments, air: Air, uplink: Uplink, offsets: Offsets, loop: bool = False) -> None:
        self._air, self._draws, self._uplink, self._loop, self.offsets = air, uplink.draws, uplink, loop, offsets
        self._routes = _routes(air, offsets)
        # With early arrivals alone, the stretches keep to the transmitters' time, so that none starts before 0.
        last = (max(routes, key=lambda route: route.delay) for routes in self._routes)
        self._latest = [route._replace(delay=max(route.delay, 0)) for route in last]
        signal = uplink.received.reshape(air.radios, -1).mean(axis=1) * air.subcarriers / (air.fft_size or 1)
        levels = uplink.noise_deviation * np.sqrt(1 + signal)
        self._converters = Converters(settings, air, self._draws, levels, offsets.dc_offset)
        self._preamble = ofdm.preamble_slots(air) if air.preamble else None
        # Radios whose clocks have drifted apart are at different frames.
        self._symbols = functools.lru_cache(len(self._routes) + 4)(self._symbols_of)
        self._arrived: list[dict[int, Array]] = [{} for _ in self._routes]

    def edge(self, frame: int) -> int:
        """The first sample of a frame's stretch."""
        return max(int(route.arrival(segment_start(self._air, frame))) for route in self._latest)

    def lead(self) -> Array:
        """The samples before the first stretch."""
        return self._between(0, self.edge(0), self._draws.keys(Purpose.LEAD_NOISE))

    def stretches(self, span: Span) -> Array:
        """Samples [sample, channel]. Each frame is made on its own, so that the batching changes no bit."""
        edges = [self.edge(frame) for frame in range(span.first, span.end + 1)]
        keys = self._draws.keys(Purpose.NOISE, np.arange(span.first, span.end))
        return np.concatenate([self._between(edges[i], edges[i + 1], keys[i : i + 1]) for i in range(span.count)])

    def _between(self, first: int, end: int, noise_key: Array) -> Array:
        air = self._air
        if first == end:
            samples = np.empty((0, air.channels), np.complex64)
        else:
            samples = gaussian(noise_key, self._uplink.noise_deviation, end - first, air.channels)[0]
            for routes, arrived in zip(self._routes, self._arrived, strict=True):
                self._add(routes, arrived, first, samples[:, routes[0].antennas])
            self._converters.convert(samples)
        return quantize(samples) if self._uplink.quantized else samples

    def _add(self, routes: list[Route], arrived: dict[int, Array], first: int, out: Array) -> None:
        """Adds every segment that overlaps `out`. `arrived` keeps those that reach beyond it."""
        air, end = self._air, first + len(out)
        early, late = min(routes, key=lambda route: route.delay), max(routes, key=lambda route: route.delay)
        frame = _segment_at(air, max(int((first - late.start) / late.clock.rate - late.delay) - 1, 0))
        kept = {}
        while (begins := int(early.arrival(segment_start(air, frame)))) < end:
            if (ends := int(late.arrival(segment_start(air, frame + 1)))) > first:
                segment = arrived[frame] if frame in arrived else self._segment(routes, frame, begins, ends)
                low, high = max(begins, first), min(ends, end)
                out[low - first : high - first] += segment[:, low - begins : high - begins].T
                if ends > end:
                    kept[frame] = segment
            frame += 1
        arrived.clear()
        arrived.update(kept)

    def _segment(self, routes: list[Route], frame: int, begins: int, ends: int) -> Array:
        """As it reaches one set of antennas, [antenna, sample]."""
        symbols = self._symbols(frame)
        if len(routes) == 1:
            return routes[0].sampled(symbols)
        total = np.zeros((symbols.channels[0, routes[0].antennas].shape[0], ends - begins), np.complex64)
        for route in routes:
            samples, place = route.sampled(symbols), int(route.arrival(symbols.edges[0])) - begins
            total[:, place : place + samples.shape[1]] += samples
        return total

    def _symbols_of(self, frame: int) -> Symbols:
        air, begins = self._air, segment_start(self._air, frame)
        number = frame % (air.period_frames or 1) if self._loop else frame
        blocks, channels, truth = self._uplink.scene(Span(number, 1), mute=False)  # silent users too send the preamble
        sent, prefixes = by_slot(air, blocks)[0] * truth.active[0, 0], air.prefixes
        if self._preamble is not None and begins < ofdm.frame_start(air, frame):
            sent, prefixes = np.concatenate([self._preamble, sent]), [0] * len(self._preamble) + prefixes
        edges = begins + np.cumsum([0, *(prefix + (air.fft_size or 0) for prefix in prefixes)])
        by_user, by_antenna = sent.transpose(2, 0, 1).copy(), channels[0].swapaxes(1, 2).copy()
        return Symbols(edges, edges[:-1] + prefixes, by_user, by_antenna)
