"""What the users send, before any channel."""

import logging
import time
from collections.abc import Iterator
from typing import Literal

import numpy as np

from rxpipe import Air, Source, Span, UsageError, setting

from .. import ofdm
from ..kernels import propagate, random
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..simulation.draws import Draws
from ..simulation.transmitters import Transmitters, by_slot
from ..simulation.waveform import Waveform
from ..stated import require_built_in

log = logging.getLogger("rxpipe")

_PEAK = 0.5  # of full scale: a radio's interpolation filter overshoots between the samples
_FULL_SCALE_STEPS = 32768
_MOST_SAMPLES = 2**31  # of all users together
_MOST_FRAME_SAMPLES = 2**24


class Transmitter(Source):
    """Sends one period of each user's waveform, with its preamble, scaled so that the peak is half of full scale."""

    outputs = {"waveform": Waveform}
    reads_traffic = True

    seed: int = setting(1, "Seed of the data, unless air.payload_seed is set.", least=0, most=2**64 - 1)
    sample_type: Literal["cf32", "ci16"] = setting("cf32", "Samples as pairs of floats or of 16-bit integers.")

    def check(self, air: Air) -> None:
        require_built_in(air)
        if air.fft_size is None:
            raise UsageError(
                "A transmitter's waveform is in the time domain, but air.fft_size is not set. Set it, with "
                "air.cyclic_prefix and air.period_frames."
            )
        if air.period_frames is None:
            raise UsageError(
                "A transmitter plays one period in a loop, but air.period_frames is not set. Set it, such as to 100, "
                "here and at the receiver."
            )
        if air.frame_length * air.users > _MOST_FRAME_SAMPLES:
            raise UsageError(
                f"A frame would hold {air.frame_length * air.users:,} samples over all users; the limit is "
                f"{_MOST_FRAME_SAMPLES:,}. Lower air.users, air.fft_size or air.block_slots."
            )
        if air.period_frames > (most := _MOST_SAMPLES // (air.frame_length * air.users)):
            raise UsageError(f"The files would hold over 2^31 samples. Lower air.period_frames to {most} or less.")

    def prepare(self) -> None:
        if not self.air.preamble:
            log.warning("Without air.preamble, a receiver cannot find the frames of a file that plays in a loop.")
        if self.air.payload_seed is None:
            log.warning("Without air.payload_seed, a receiver cannot count the errors in these waveforms.")
        load_kernels(random.SCHEDULE_KERNELS, random.NOISE_KERNELS, propagate.KERNELS)
        self._transmitters = Transmitters(self.air, Draws(self.seed))

    def expected_frames(self) -> int:
        return self.air.period_frames or 0

    def stream(self) -> Iterator[Waveform | None]:
        peak, start = 0.0, 0
        for _, samples in self._period():  # made twice, so that no period is too long for the memory
            peak = max(peak, float(abs(samples).max()))
            yield None
        scale = _PEAK / peak
        for span, samples in self._period():
            if self.sample_type == "ci16":
                samples = propagate.quantize(samples * np.float32(scale * _FULL_SCALE_STEPS))
            else:
                samples = samples * np.float32(scale)
            yield Waveform(span._replace(arrival=time.monotonic()), samples, start, scale)
            start += len(samples)

    def _period(self) -> Iterator[tuple[Span, Array]]:
        air, frames = self.air, self.expected_frames()
        for first in range(0, frames, air.batch_frames):
            span = Span(first, min(air.batch_frames, frames - first))
            samples = ofdm.modulated(air, by_slot(air, self._transmitters.send(span)[1]))
            if first == 0 and air.preamble:
                preamble = ofdm.to_time(air, ofdm.preamble_slots(air)).reshape(-1, air.users)
                samples = np.concatenate([preamble, samples])
            yield span, samples
