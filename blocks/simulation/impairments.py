"""What real radios do to a time-domain stream: the settings, and the values drawn from them."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from rxpipe import Air, UsageError, setting
from rxpipe.settings import Settings

from ..kernels.arrays import Array
from .draws import Draws, Purpose, uniform

log = logging.getLogger("rxpipe")

_MOST_LEAD_SAMPLES = 2**25  # over all antennas


class Impairments(Settings):
    """A number is a bound to draw within, and a list gives the exact values. All are off by default."""

    start_samples: int | list[int] = setting(0, "Noise before the first preamble: up to this, or a list of one.")
    radio_delay: float | list[float] = setting(0.0, "Delay in samples: up to this, or a list with each radio's.")
    user_delay: float | list[float] = setting(0.0, "Delay in samples: up to this, or a list with each user's.")
    radio_carrier_hz: float | list[float] = setting(0.0, "Carrier offset: within ± this, or each radio's.")
    user_carrier_hz: float | list[float] = setting(0.0, "Carrier offset: within ± this, or each user's.")
    radio_clock_ppm: float | list[float] = setting(0.0, "Sample-clock offset: within ± this, or each radio's.")
    dc_offset: float | list[float] = setting(0.0, "DC over the radio's RMS level: up to this, or each radio's.")
    adc_bits: int | list[int] | None = setting(None, "Bits of the converters, for all radios or for each.")
    clip_db: float | list[float] | None = setting(
        None, "I and Q clip this far above the radio's RMS level, for all or for each. With adc_bits, 12 unless set."
    )

    def is_on(self, key: str) -> bool:
        value = getattr(self, key)
        return value is not None if key in ("adc_bits", "clip_db") else bool(np.any(value))

    def check_impairments(self, air: Air) -> None:
        if air.fft_size is None:
            for key in filter(self.is_on, (field.name for field in dataclasses.fields(Impairments))):
                raise UsageError(
                    f"traffic.{key} acts on a time-domain stream. Set air.fft_size and air.cyclic_prefix, or remove it."
                )
            return
        frame, band = air.frame_length, air.stream_rate / 2
        self._check_values("start_samples", 1, 0, _MOST_LEAD_SAMPLES // air.channels)
        self._check_values("radio_delay", air.radios, -frame, frame)
        self._check_values("user_delay", air.users, -frame, frame)
        self._check_values("radio_carrier_hz", air.radios, -band, band)
        self._check_values("user_carrier_hz", air.users, -band, band)
        self._check_values("radio_clock_ppm", air.radios, -1000, 1000)
        self._check_values("dc_offset", air.radios, 0, 10)
        self._check_values("adc_bits", air.radios, 1, 24)
        self._check_values("clip_db", air.radios, -40, 60)
        if self.is_on("start_samples") and not air.preamble:
            raise UsageError(
                "With traffic.start_samples, only a preamble shows where the frames begin. Set air.preamble=true, "
                "or remove it."
            )

    def _check_values(self, key: str, count: int, least: float, most: float) -> None:
        if (value := getattr(self, key)) is None:
            return
        if isinstance(value, list) and len(value) != count:
            each = "" if key == "start_samples" else f", one for each {'user' if key.startswith('user') else 'radio'}"
            raise UsageError(f"traffic.{key} lists {len(value)} values. Give {count}{each}, or a plain number.")
        if not isinstance(value, list) and key != "clip_db":
            least = max(least, 0)  # a bound has no sign
        for each in value if isinstance(value, list) else [value]:
            if not least <= each <= most:
                raise UsageError(f"traffic.{key} has {each:,.10g}, but must be from {least:,.10g} to {most:,.10g}.")

    def warn_without_preamble(self, air: Air) -> None:
        for key in filter(self.is_on, () if air.preamble else ("radio_carrier_hz", "radio_clock_ppm")):
            log.warning(f"Without air.preamble, the receiver cannot measure and remove traffic.{key}.")


class Offsets(NamedTuple):
    """The values that hold for a run, with the names and units of the settings."""

    start_samples: int
    radio_delay: Array
    user_delay: Array
    radio_carrier_hz: Array
    user_carrier_hz: Array
    radio_clock_ppm: Array
    dc_offset: Array

    @property
    def shifts_channels(self) -> bool:
        """Whether the channels that a receiver sees differ from those of the truth."""
        shifts = self.radio_delay, self.user_delay, self.radio_carrier_hz, self.user_carrier_hz, self.radio_clock_ppm
        return any(values.any() for values in shifts)

    def in_whole_turns(self, seconds: float) -> "Offsets":
        """With the nearest carrier offsets whose phases are the same again after this long."""
        return self._replace(
            radio_carrier_hz=np.rint(self.radio_carrier_hz * seconds) / seconds,
            user_carrier_hz=np.rint(self.user_carrier_hz * seconds) / seconds,
        )


def draw_offsets(settings: Impairments, air: Air, draws: Draws) -> Offsets:
    def values(key: str, count: int, signed: bool = False) -> Array:
        if isinstance(given := getattr(settings, key), list):
            return np.array(given, np.float64)
        shares = uniform(draws.keys(Purpose.OFFSET, Offsets._fields.index(key)), count)[0]
        return given * (2 * shares - 1 if signed else shares) + 0.0  # no negative zeros

    return Offsets(
        start_samples=round(float(values("start_samples", 1)[0])),
        radio_delay=values("radio_delay", air.radios),
        user_delay=values("user_delay", air.users),
        radio_carrier_hz=values("radio_carrier_hz", air.radios, signed=True),
        user_carrier_hz=values("user_carrier_hz", air.users, signed=True),
        radio_clock_ppm=values("radio_clock_ppm", air.radios, signed=True),
        dc_offset=values("dc_offset", air.radios),
    )
