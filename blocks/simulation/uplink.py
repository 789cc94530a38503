"""The whole simulated uplink, from the users' bits to the radios' samples."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air, Span

from ..assignment import PILOT
from ..kernels.arrays import Array
from ..kernels.grid import grid_of
from ..kernels.propagate import propagate, quantize
from ..messages import Truth
from .channels import Fading, direct_paths
from .draws import Draws, Purpose, gaussian
from .geometry import geometry_of
from .power import PowerControl
from .scenario import Scenario
from .scheduler import Scheduler
from .surfaces import Surfaces
from .taps import DelayLine
from .traffic import STEP_FRAMES, Traffic
from .transmitters import Transmitters
from .urban import Torus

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
        self._scenario, self._air, self.quantized = scenario, air, quantized
        self.draws = Draws(scenario.seed)
        self._geometry = (Torus if scenario.model == "umi" else geometry_of)(scenario, air, self.draws)
        self._traffic = Traffic(scenario, air, self.draws)
        self._transmitters = Transmitters(air, self.draws)
        self._delay_line = DelayLine(scenario, scenario.taps, air.subcarriers) if scenario.taps else None
        visits = self._traffic.presence(0).visits
        gains = self._geometry.links(visits, 0.0).gain
        self._power = PowerControl(scenario, self._geometry, gains, air.antennas)
        self._scheduler = None
        if air.training == "assigned-pilots":
            self._scheduler = Scheduler(scenario, air, self.draws, self._geometry, self._traffic, self._power)
        received = self._power.snr(gains)
        self._surfaces = None
        if scenario.surfaces:
            places, sent = self._geometry.places(visits, 0.0), self._power.sent(gains)
            self._surfaces = Surfaces(scenario, air, self._geometry, self.draws, places, sent, received)
            everyone = self._fading(visits, 0.0, np.ones(air.users))
            received = abs(everyone.direct) ** 2 + everyone.scattered.diagonal(0, 2, 3).real.reshape(air.users, -1)
        self.received = received.sum(axis=0)  # over the noise at frame 0, for each radio or each antenna
        loudest = math.sqrt(1 + self.received.max())
        self.noise_deviation = min(_NOISE_STEPS, _LOUDEST_STEPS / loudest) if quantized else 1.0
        self._period = self._period_from(0)

    def frames(self, span: Span) -> tuple[Array, Truth]:
        """Samples [frame, slot, subcarrier, channel] and their truth, for frames of one batch."""
        air, (sent, channels, truth) = self._air, self.scene(span)
        noise_keys = self.draws.keys(Purpose.NOISE, np.arange(span.first, span.end))
        samples = gaussian(noise_keys, self.noise_deviation, air.block_slots, air.subcarriers, air.channels)
        self._propagate(sent, channels, samples)
        return quantize(samples) if self.quantized else samples, truth

    def assignment(self, frame: int) -> Array | None:
        return self._scheduler.at(frame) if self._scheduler else None

    def scene(self, span: Span, mute: bool = True) -> tuple[Array, Array, Truth]:
        """What is sent [block, sample, user], the channels [frame, stretch, user, channel], and the truth.

        Without `mute`, users between their bursts keep their channels.
        """
        air, activity, numbers = self._air, self._scenario.activity, np.arange(span.first, span.end)
        if span.first not in self._period.frames:
            self._period = self._period_from(span.first)
        steady, present, fading = self._period
        if span.end > steady.stop:
            raise ValueError(f"frames {span.first} to {span.end - 1} cross a change of the users' places")

        sending = self._traffic.sending(numbers) & present
        channels = self._channels(fading, numbers)
        if mute:
            channels.swapaxes(1, 2)[~sending] = 0
        labels, sent = self._transmitters.send(span, self.assignment(span.first))
        block_channels = channels
        if channels.shape[1] != air.frame_blocks:
            block_channels = channels.reshape(span.count, air.frame_blocks, -1, air.users, air.channels).mean(axis=2)

        truth = Truth(
            span,
            sent=labels,
            channels=block_channels,
            active=np.repeat(sending[:, None], air.frame_blocks, axis=1),
            direct=math.sqrt(activity) * fading.direct,
            scattered=activity * fading.scattered,
            noise_power=self.noise_deviation**2 + (_ROUNDING_POWER if self.quantized else 0.0),
            steady_until=steady.stop,
        )
        return sent, channels, truth

    def _period_from(self, frame: int) -> _Period:
        first = frame - frame % STEP_FRAMES
        visits, present, until = self._traffic.presence(first)
        if (assignment := self.assignment(first)) is not None:
            present = assignment[:, PILOT] >= 0  # a user in outage is silent
        fading = self._fading(visits, first * self._air.frame_seconds, present * self.noise_deviation**2)
        return _Period(range(first, first + STEP_FRAMES if self._scenario.speed_mps else until), present, fading)

    def _fading(self, visits: Array, seconds: float, scale: Array) -> Fading:
        """`scale` [user] multiplies the powers."""
        links = self._geometry.links(visits, seconds)
        paths = direct_paths(self._scenario, self._air.antennas, links, self._power.snr(links.gain) * scale[:, None])
        if self._surfaces is not None:
            places = self._geometry.places(visits, seconds)
            paths = self._surfaces.added_to(paths, places, visits, self._power.sent(links.gain) * scale)
        return Fading(paths, self._scenario.fixed_phase)

    def _channels(self, fading: Fading, frames: Array) -> Array:
        """[frame, stretch, user, channel]. A channel is constant over a stretch: a block, or else a subcarrier."""
        if self._delay_line is None:
            channels = fading.channels(self.draws, frames, self._air.frame_blocks)
        else:
            channels = self._delay_line.channels(fading, self.draws, frames)
        return channels.reshape(len(frames), -1, *channels.shape[1:])

    def _propagate(self, sent: Array, channels: Array, samples: Array) -> None:
        """Adds `sent` [block, sample, user] to the samples."""
        air, width = self._air, self._air.subcarriers // channels.shape[1]
        stretches = channels.reshape(-1, air.users, air.channels)
        if width == air.block_subcarriers:
            propagate(sent, stretches, grid_of(samples.shape, width), samples)
            return
        by_subcarrier = np.ascontiguousarray(sent.reshape(len(sent), air.block_slots, -1, air.users).swapaxes(1, 2))
        propagate(by_subcarrier.reshape(len(stretches), -1, air.users), stretches, grid_of(samples.shape, 1), samples)
