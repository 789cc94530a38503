"""The traffic generator."""

import math
import time
from collections.abc import Iterator
from typing import Literal

from rxpipe import Air, Message, Source, Span, UsageError, setting
from rxpipe.message import FOREVER
from rxpipe.pacing import paced_spans

from ..kernels import propagate, random
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Slots, Truth
from ..simulation.draws import Draws
from ..simulation.geometry import geometry_of
from ..simulation.scenario import Scenario
from ..simulation.uplink import Uplink

_MOST_VALUES = 2**24  # in the covariances, and in a frame's channels or symbols


class Generator(Scenario, Source):
    """Simulates users that send to the radios through fading channels, and tells the truth about them."""

    outputs = {"slots": Slots, "truth": Truth}
    optional = ("truth",)
    worker = "source"
    reads_traffic = True

    seconds: float = setting(2.0, "Length of the stream, unless the run sets a number of frames.", above=0)
    sample_type: Literal["cf32", "ci16"] = setting("cf32", "Samples as pairs of floats or of 16-bit integers.")
    slots_per_message: int | None = setting(None, "The most slots in a message. Unset, up to 8 frames.", least=1)

    def check(self, air: Air) -> None:
        if self.away_seconds and self.stay_seconds is None:
            raise UsageError(
                "traffic.away_seconds is set, but users never leave. Set traffic.stay_seconds too, or remove it."
            )
        if self.snr_reference != "strongest" and self.snr_db is None:
            raise UsageError("traffic.snr_reference says what traffic.snr_db means. Set that too, or remove it.")
        if self.area_m is not None and (self.layout, self.reach) != ("random", "all"):
            raise UsageError(
                'traffic.layout "squares" and traffic.reach "corners" need the grid of radios. Remove them, or '
                "traffic.area_m."
            )
        if self.layout == "squares" and air.users % air.radios:
            raise UsageError(
                f'traffic.layout "squares" puts equally many users in each of {air.radios} squares, but air.users is '
                f'{air.users}. Make it a multiple of air.radios, or use the layout "random".'
            )
        if self.min_distance_m > (most := max(math.hypot(self.spacing_m / 3, self.height_m), 1)):
            raise UsageError(
                f"traffic.min_distance_m ({self.min_distance_m:g}) leaves users little room between the radios. "
                f"Lower it to {math.floor(most)} or less, or raise traffic.spacing_m."
            )
        per_user = max(air.channels * max(air.antennas, air.frame_blocks), air.block_slots * air.subcarriers)
        if air.users * per_user > _MOST_VALUES:
            raise UsageError(
                f"The generator would hold arrays of {air.users * per_user:,} values; its limit is {_MOST_VALUES:,}. "
                "Lower air.users, air.radios, air.antennas or air.subcarriers."
            )
        if self.area_m is not None:
            load_kernels(random.NOISE_KERNELS)
            geometry_of(self, air, Draws(self.seed))  # only placing the radios shows whether they fit

    def prepare(self) -> None:
        load_kernels(random.SCHEDULE_KERNELS, random.NOISE_KERNELS, propagate.KERNELS)
        self._uplink = Uplink(self, self.air, quantized=self.sample_type == "ci16")

    def expected_frames(self) -> int:
        if self.setup.frames is not None:
            return self.setup.frames
        return max(round(min(self.seconds / self.air.frame_seconds, FOREVER)), 1)

    def stream(self) -> Iterator[Message]:
        for span, in_time in paced_spans(self.setup, 0, self.expected_frames()):
            if not in_time:
                yield Slots(span.in_slots(self.air.block_slots), None, "late")
                continue
            samples, truth = self._frames(span)
            if not self.setup.realtime:
                # Unpaced frames arrive once they are made: making them is no part of the receiver's latency.
                span = truth.span = span._replace(arrival=time.monotonic())
            if self.setup.wants("truth"):
                yield truth
            yield from self._slots(span.in_slots(self.air.block_slots), samples.reshape(-1, *samples.shape[2:]))

    def _frames(self, span: Span) -> tuple[Array, Truth]:
        return self._uplink.frames(span)

    def _slots(self, span: Span, samples: Array) -> Iterator[Slots]:
        most = self.slots_per_message or span.count
        for start in range(0, span.count, most):
            part = samples[start : start + most]
            yield Slots(span.part(span.first + start, span.first + start + len(part)), part)
