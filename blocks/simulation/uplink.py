"""The whole simulated uplink, from the users' bits to the radios' samples."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air, Span

from ..kernels.arrays import Array
from ..kernels.grid import grid_of
from ..kernels.propagate import propagate, quantize
from ..messages import Truth
from .channels import Fading
from .draws import Draws, Purpose, gaussian
from .geometry import geometry_of
from .power import PowerControl
from .scenario import Scenario
from .traffic import STEP_FRAMES, Traffic
from .transmitters import Transmitters

# In steps of a 16-bit converter: enough noise to hide the rounding, and 18 dB of room above the loudest radio.
_NOISE_STEPS, _LOUDEST_STEPS = 8.0, 4096.0
_ROUNDING_POWER = 1 / 6


class _Period(NamedTuple):
    """Frames in which nobody moves, joins or leaves."""

    frames: range
    present: Array
    fading: Fading


class Uplink:
    """A frame depends on its number alone. Samples have noise of power 1, unless they are `quantized` to 16 bits."""

    def __init__(self, scenario: Scenario, air: Air, quantized: bool = False) -> None:
        self._scenario, self._air, self._quantized = scenario, air, quantized
        self._draws = Draws(scenario.seed)
        self._geometry = geometry_of(scenario, air, self._draws)
        self._traffic = Traffic(scenario, air, self._draws)
        self._transmitters = Transmitters(air, self._draws)
        gains = self._geometry.links(self._traffic.presence(0).visits, 0.0).gain
        self._power = PowerControl(scenario, gains, air.antennas)
        loudest = math.sqrt(1 + self._power.snr(gains).sum(axis=0).max())
        self._noise_deviation = min(_NOISE_STEPS, _LOUDEST_STEPS / loudest) if quantized else 1.0
        self._period = self._period_from(0)

    def frames(self, span: Span) -> tuple[Array, Truth]:
        """Samples [frame, slot, subcarrier, channel] and their truth, for frames of one batch."""
        air, activity, numbers = self._air, self._scenario.activity, np.arange(span.first, span.end)
        if span.first not in self._period.frames:
            self._period = self._period_from(span.first)
        steady, present, fading = self._period
        if span.end > steady.stop:
            raise ValueError(f"frames {span.first} to {span.end - 1} cross a change of the users' places")

        active = np.repeat((self._traffic.sending(numbers) & present)[:, None], air.frame_blocks, axis=1)
        channels = fading.channels(self._draws, numbers, air.frame_blocks)
        channels[~active.reshape(-1, air.users)] = 0
        labels, sent = self._transmitters.send(span)
        noise_keys = self._draws.keys(Purpose.NOISE, numbers)
        samples = gaussian(noise_keys, self._noise_deviation, air.block_slots, air.subcarriers, air.channels)
        propagate(sent, channels, grid_of(samples.shape, air.block_subcarriers), samples)

        truth = Truth(
            span,
            sent=labels,
            channels=channels.reshape(*active.shape, air.channels),
            active=active,
            direct=math.sqrt(activity) * fading.direct,
            scattered=activity * fading.scattered,
            noise_power=self._noise_deviation**2 + (_ROUNDING_POWER if self._quantized else 0.0),
            steady_until=steady.stop,
        )
        return quantize(samples) if self._quantized else samples, truth

    def _period_from(self, frame: int) -> _Period:
        first = frame - frame % STEP_FRAMES
        visits, present, until = self._traffic.presence(first)
        links = self._geometry.links(visits, first * self._air.frame_seconds)
        power = self._power.snr(links.gain) * present[:, None] * self._noise_deviation**2
        frames = range(first, first + STEP_FRAMES if self._scenario.speed_mps else until)
        return _Period(frames, present, Fading(self._scenario, self._air.antennas, links, power))
