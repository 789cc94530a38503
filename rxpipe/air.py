"""The air interface: all that transmitters and receiver agree on."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from . import waveform
from .air_checks import check_air
from .errors import UsageError
from .message import Span
from .settings import Settings, setting

_BATCH_BLOCKS = 1600  # enough to hide the cost of a socket hop
_BATCH_SAMPLES = 5 * 2**20  # few enough to keep the queues small
_MOST_BATCH_FRAMES = 8
_SOUNDING_SIZE = 61
_RATE_TOLERANCE = 1e-4  # allows for a rounded rate, and for a radio that states its true clock


class Air(Settings):
    """The `[air]` table. The defaults are the testbed."""

    radios: int = setting(8, "Access points.", least=1, most=4096)
    antennas: int = setting(4, "Antennas on each radio.", least=1, most=1024)
    users: int = setting(8, "Single-antenna transmitters.", least=1, most=4096)
    subcarriers: int = setting(120, "Samples per antenna in one slot.", least=1)
    block_subcarriers: int = setting(12, "Width of a coherence block.", least=1)
    block_slots: int = setting(14, "Length of a coherence block, and of a frame.", least=1)
    slot_rate: float = setting(14000.0, "Slots a second. In the time domain it follows from the sample rate.", above=0)
    training: Literal["random-pilots", "assigned-pilots", "gst", "superimposed", "regular-pilots", "stated"] = setting(
        "random-pilots", "The training scheme."
    )
    pilot_length: int = setting(4, "Random or assigned pilots: their samples in a block, and their number.", least=1)
    sounding_subcarriers: int | None = setting(
        None, "Assigned pilots: the prime number of sounding samples in a frame. Unset, 61.", least=2, most=4099
    )
    data_symbols: int | None = setting(None, "Other schemes: d, a user's data symbols in a block.")
    pilot_share: float | None = setting(None, "Other schemes: λ, the pilot's share of a block's energy.")
    comb: int | None = setting(None, "Other schemes: only every so many subcarriers carry pilots.", least=1)
    delay_spread: float | None = setting(
        None, "With a comb: the longest echo, in samples at the rate of the band's width.", above=0
    )
    modulation: Literal["qpsk", "16qam", "64qam", "256qam"] = setting("16qam", "The data symbols' constellation.")
    seed: int = setting(1, "Seed of the pilot schedule.", least=0, most=2**64 - 1)
    period_frames: int | None = setting(None, "The schedule repeats after this many frames.", least=1, most=2**40)
    payload_seed: int | None = setting(
        None, "Seed of a known payload, from which the receiver counts errors.", least=0, most=2**64 - 1
    )
    fft_size: int | None = setting(None, "When set, the stream is time-domain OFDM.", least=2, most=2**16)
    cyclic_prefix: int | list[int] | None = setting(None, "Its samples, or a list with those of each slot of a frame.")
    skip_dc: bool = setting(False, "Leave FFT bin 0 empty.")
    preamble: bool = setting(False, "A preamble comes before frame 0, and again in each period.")
    sample_rate: float | None = setting(None, "Samples a second in the time domain.", above=0)
    used_bins: list[int | waveform.IntPair] | None = setting(None, "Stated: FFT bins, or ranges [first, last].")
    known_symbols: list[waveform.KnownSymbol] | None = setting(None, "Stated: the preamble and other training.")
    pilot_bins: list[int | waveform.IntPair] | None = setting(None, "Stated: the bins with pilots in every slot.")
    pilot_values: list[waveform.Values] | None = setting(None, "Stated: their values, for all users or for each.")

    @classmethod
    def from_table(cls, name: str, table: Mapping[str, Any]) -> Self:
        if "sample_rate" in table and "slot_rate" not in table:
            untimed = super().from_table(name, {key: value for key, value in table.items() if key != "sample_rate"})
            if untimed.fft_size and isinstance(rate := table["sample_rate"], int | float) and 0 < rate < math.inf:
                table = {**table, "slot_rate": rate * untimed.block_slots / untimed.frame_length}
        return super().from_table(name, table)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.training == "stated":
            self._take_stated_band()
        else:
            for key in (key for key in waveform.KEYS if getattr(self, key) is not None):
                raise UsageError(f'air.{key} belongs to air.training "stated". Set that too, or leave it out.')
        check_air(self)

    def _take_stated_band(self) -> None:
        used = waveform.checked_bins(self)
        for key, value in ("subcarriers", len(used)), ("block_subcarriers", 1):
            if getattr(self, key) not in (value, getattr(Air, key)):
                raise UsageError(
                    f"air.{key} is {getattr(self, key)}, but this waveform makes it {value}. Leave it out."
                )
            setattr(self, key, value)
        waveform.check_pilots(self, used)

    @property
    def prefixes(self) -> list[int]:
        """The cyclic prefix of each slot of a frame."""
        prefix = self.cyclic_prefix
        return prefix if isinstance(prefix, list) else [prefix or 0] * self.block_slots

    @functools.cached_property
    def frame_length(self) -> int:
        """A frame's samples on one antenna, as the stream holds them: in time, or else in frequency."""
        known = sum(symbol.length(self) for symbol in self.known_symbols or ())
        prefix = self.cyclic_prefix
        prefixes = sum(prefix) if isinstance(prefix, list) else (prefix or 0) * self.block_slots
        return known + self.block_slots * (self.fft_size or self.subcarriers) + prefixes

    @property
    def stream_rate(self) -> float:
        """The stream's samples a second, on one antenna."""
        return self.frame_length / self.frame_seconds

    def has_rate(self, sample_rate: float) -> bool:
        return math.isclose(sample_rate, self.stream_rate, rel_tol=_RATE_TOLERANCE)

    @property
    def channels(self) -> int:
        return self.radios * self.antennas

    @property
    def block_samples(self) -> int:
        return self.block_subcarriers * self.block_slots

    @property
    def has_pilots(self) -> bool:
        """Whether a block begins with `pilot_length` pilot samples."""
        return self.training in ("random-pilots", "assigned-pilots")

    @property
    def sounding_size(self) -> int:
        """N, the sounding resources of a frame."""
        return self.sounding_subcarriers or _SOUNDING_SIZE if self.training == "assigned-pilots" else 0

    @property
    def sounding_samples(self) -> int:
        """Those of a block that are set aside for sounding."""
        return -(-self.sounding_size // self.frame_blocks)

    @property
    def data_samples(self) -> int:
        """A user's data symbols in a block, under any scheme."""
        samples = self.block_samples
        if self.has_pilots:
            return samples - self.pilot_length - self.sounding_samples
        if self.data_symbols is not None:
            return self.data_symbols
        if self.training in ("superimposed", "stated"):
            return samples
        return samples - self.users if 2 * self.users <= samples else (2 * samples + 1) // 3

    @property
    def pilot_energy_share(self) -> float:
        """λ, under any scheme."""
        if self.has_pilots:
            return self.pilot_length / self.block_samples
        if self.pilot_share is not None:
            return self.pilot_share
        least = 0.25 if self.training == "superimposed" else 0.0
        return min(max(math.sqrt(self.users / self.block_samples) / 2, least), 0.5)

    @property
    def longest_echo(self) -> float:
        """`delay_spread`, or else half of what the comb can resolve."""
        return self.delay_spread or self.subcarriers / (2 * (self.comb or 1))

    @functools.cached_property
    def frame_blocks(self) -> int:
        pilots = waveform.signed_bins(self.pilot_bins, self.fft_size or 0)
        return self.subcarriers // self.block_subcarriers - len(pilots)

    @property
    def frame_samples(self) -> int:
        return self.block_slots * self.subcarriers * self.channels

    @property
    def frame_seconds(self) -> float:
        return self.block_slots / self.slot_rate

    @functools.cached_property
    def batch_frames(self) -> int:
        """1, 2, 4 or 8. No message of frames crosses a multiple of it, and filters change only there."""
        # Assigned pilots mean dozens of radios, each of whose blocks pays for every message.
        samples = _BATCH_SAMPLES * (2 if self.training == "assigned-pilots" else 1)
        frames = min(_BATCH_BLOCKS // self.frame_blocks, samples // self.frame_samples, _MOST_BATCH_FRAMES)
        return 1 << (max(frames, 1).bit_length() - 1)

    def batch_end(self, frame: int) -> int:
        """The first frame of the batch after this frame's."""
        return frame - frame % self.batch_frames + self.batch_frames

    def schedule_blocks(self, span: Span) -> NDArray[np.int64]:
        """The block numbers that the pilot schedule takes for these frames, flat."""
        frame = span.first - span.shift
        if self.period_frames is None:
            return np.arange(frame * self.frame_blocks, (frame + span.count) * self.frame_blocks)
        first = frame % self.period_frames * self.frame_blocks
        return np.arange(first, first + span.count * self.frame_blocks) % (self.period_frames * self.frame_blocks)
