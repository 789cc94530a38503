"""The air interface: all that transmitters and receiver agree on."""

import functools
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .errors import UsageError
from .message import Span
from .settings import Settings, setting

_BATCH_BLOCKS = 1600  # enough to hide the cost of a socket hop
_BATCH_SAMPLES = 5 * 2**20  # few enough to keep the queues small
_MOST_BATCH_FRAMES = 8
_MOST_FRAME_SAMPLES = 2**27


class Air(Settings):
    """The `[air]` table. The defaults are the testbed."""

    radios: int = setting(8, "Access points.", least=1, most=4096)
    antennas: int = setting(4, "Antennas on each radio.", least=1, most=1024)
    users: int = setting(8, "Single-antenna transmitters.", least=1, most=4096)
    subcarriers: int = setting(120, "Samples per antenna in one slot.", least=1)
    block_subcarriers: int = setting(12, "Width of a coherence block.", least=1)
    block_slots: int = setting(14, "Length of a coherence block, and of a frame.", least=1)
    slot_rate: float = setting(14000.0, "Slots a second.", above=0)
    training: Literal["random-pilots"] = setting("random-pilots", "The training scheme.")
    pilot_length: int = setting(4, "Pilot samples in a block, and the number of pilot sequences.", least=1)
    modulation: Literal["qpsk", "16qam", "64qam", "256qam"] = setting("16qam", "The data symbols' constellation.")
    seed: int = setting(1, "Seed of the pilot schedule.", least=0, most=2**64 - 1)
    period_frames: int | None = setting(None, "The schedule repeats after this many frames.", least=1, most=2**40)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subcarriers % self.block_subcarriers:
            fewer = max(self.frame_blocks, 1) * self.block_subcarriers
            raise UsageError(
                f"air.block_subcarriers ({self.block_subcarriers}) does not divide air.subcarriers "
                f"({self.subcarriers}). Make the band a whole number of blocks, such as {fewer} subcarriers."
            )
        if self.pilot_length < 2:
            raise UsageError(
                "air.pilot_length is 1, but random pilots tell users apart by the pilots that they do not use. "
                "Set it to 2 or more."
            )
        if self.data_samples < 1:
            raise UsageError(
                f"air.pilot_length ({self.pilot_length}) leaves no data in a block of {self.block_samples} samples. "
                "Shorten it, or raise air.block_slots or air.block_subcarriers."
            )
        if self.frame_samples > _MOST_FRAME_SAMPLES:
            raise UsageError(
                f"A frame would hold {self.frame_samples:,} samples over all antennas; the limit is "
                f"{_MOST_FRAME_SAMPLES:,}. Lower air.subcarriers, air.block_slots, air.radios or air.antennas."
            )

    @property
    def channels(self) -> int:
        return self.radios * self.antennas

    @property
    def block_samples(self) -> int:
        return self.block_subcarriers * self.block_slots

    @property
    def data_samples(self) -> int:
        return self.block_samples - self.pilot_length

    @functools.cached_property
    def frame_blocks(self) -> int:
        return self.subcarriers // self.block_subcarriers

    @property
    def frame_samples(self) -> int:
        return self.block_slots * self.subcarriers * self.channels

    @property
    def frame_seconds(self) -> float:
        return self.block_slots / self.slot_rate

    @functools.cached_property
    def batch_frames(self) -> int:
        """1, 2, 4 or 8. No message of frames crosses a multiple of it, and filters change only there."""
        frames = min(_BATCH_BLOCKS // self.frame_blocks, _BATCH_SAMPLES // self.frame_samples, _MOST_BATCH_FRAMES)
        return 1 << (max(frames, 1).bit_length() - 1)

    def batch_end(self, frame: int) -> int:
        """The first frame of the batch after this frame's."""
        return frame - frame % self.batch_frames + self.batch_frames

    def schedule_blocks(self, span: Span) -> NDArray[np.int64]:
        """The block numbers that the pilot schedule takes for these frames, flat."""
        if self.period_frames is None:
            return np.arange(span.first * self.frame_blocks, span.end * self.frame_blocks)
        first = span.first % self.period_frames * self.frame_blocks
        return np.arange(first, first + span.count * self.frame_blocks) % (self.period_frames * self.frame_blocks)
