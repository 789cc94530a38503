"""One device: opening it, setting it up, and its receive stream."""

import contextlib
from collections.abc import Iterator
from ctypes import c_int, c_longlong, c_size_t
from typing import Any

from rxpipe import Air, UsageError
from rxpipe.errors import RunError, suggestion

from ..formats.samples import CF32, CI16
from ..kernels.arrays import Array
from .library import HAS_TIME, NOT_SUPPORTED, RX, DriverError, load

_FORMATS = {"CS16": CI16, "CF32": CF32}


def driver_of(address: str) -> str:
    """Without a driver's name, SoapySDR would search every bus and network and take the first device that answers."""
    scheme, _, arguments = address.partition("://")
    pairs = (pair.partition("=") for pair in arguments.split(","))
    driver = {key.strip(): value.strip() for key, _, value in pairs}.get("driver")
    if scheme != "soapy" or not driver:
        raise UsageError(
            f"'{address}' names no driver. Write soapy://driver=NAME, such as soapy://driver=uhd,serial=31"
        )
    return driver


class Device:
    """Whatever it refuses is a UsageError that names the setting. `close` is due even then."""

    def __init__(self, address: str, channels: list[int]) -> None:
        self.address, self.channels = address, channels
        self.library, self._stream, self._active = load(), None, False
        try:
            self.handle = self.library.call("makeStrArgs", address.partition("://")[2])
        except DriverError as error:
            raise self._unopened(error) from None

    def call(self, method: str, *arguments: Any) -> Any:
        return self.library.call(method, self.handle, *arguments)

    @contextlib.contextmanager
    def refusing(self, what: str) -> Iterator[None]:
        try:
            yield
        except DriverError as error:
            raise UsageError(f"{self.address} refuses {what}: {error}.") from None

    def check_channels(self) -> None:
        count = self.call("getNumChannels", RX)
        if count < len(self.channels):
            raise UsageError(
                f"{self.address} has {count} receive channel{'s' * (count != 1)}, but [air] needs "
                f"{len(self.channels)} of it. Lower air.radios or air.antennas, or give one --input for each radio."
            )
        if max(self.channels) >= count:
            raise UsageError(
                f"{self.address} has no channel {max(self.channels)}. Choose source.channels below {count}."
            )

    def set_references(self, clock_source: str | None, time_source: str | None) -> None:
        if clock_source is not None:
            self._choose("clock_source", "ClockSource", clock_source)
        if time_source is not None:
            self._choose("time_source", "TimeSource", time_source)

    def is_locked(self) -> bool:
        """To its frequency reference. True also if it cannot tell."""
        if "ref_locked" not in self.library.texts("listSensors", self.handle):
            return True
        return self.library.text("readSensor", self.handle, "ref_locked").lower() not in ("false", "0")

    def set_rate(self, air: Air) -> None:
        wanted = air.stream_rate
        for channel in self.channels:
            try:
                self.call("setSampleRate", RX, channel, wanted)
            except DriverError as error:
                offered = self.library.ranges("getSampleRateRange", self.handle, RX, channel)
                raise UsageError(
                    f"{self.address} refuses the {wanted:,.0f} samples a second of [air]: {error}. Set "
                    f"air.{'sample_rate' if air.fft_size else 'slot_rate'} for a rate that it has"
                    f"{f': {_listed(offered)}' if offered else ''}."
                ) from None
        for channel in self.channels:
            self.rate: float = self.call("getSampleRate", RX, channel)
            if not air.has_rate(self.rate):
                slot_rate = self.rate * air.block_slots / air.frame_length
                fix = f"sample_rate={self.rate:.10g}" if air.fft_size else f"slot_rate={slot_rate:.10g}"
                raise UsageError(
                    f"{self.address} gives {self.rate:,.0f} samples a second, but [air] needs {wanted:,.0f}. Give it a "
                    "master clock that is a multiple of that, if the driver takes one in the address. Or send at "
                    f"the device's rate, and add --set air.{fix}"
                )

    def tune(
        self, channel: int, antenna: str | None, frequency: float | None, bandwidth: float | None, gain: float | None
    ) -> None:
        """None leaves a value as the device has it. Many drivers clip a value without a word, so it is checked here."""
        if antenna is not None:
            self._choose("antenna", "Antenna", antenna, RX, channel)
        if frequency is not None:
            with self._within(
                "frequency", frequency, self.library.ranges("getFrequencyRange", self.handle, RX, channel)
            ):
                self.call("setFrequency", RX, channel, frequency, None)
        if bandwidth is not None:
            ranges = self.library.ranges("getBandwidthRange", self.handle, RX, channel)
            # Drivers list some of their filters, and take the nearest.
            extent = [(min(least for least, _ in ranges), max(most for _, most in ranges))] if ranges else []
            with self._within("bandwidth", bandwidth, extent):
                self.call("setBandwidth", RX, channel, bandwidth)
        if gain is not None:
            stated = self.call("getGainRange", RX, channel)
            with self._within("gain", gain, [(stated.least, stated.most)]):
                if self.call("hasGainMode", RX, channel):
                    self.call("setGainMode", RX, channel, False)
                self.call("setGain", RX, channel, gain)

    def tuning(self) -> dict[str, Any]:
        """As the device states it."""
        return {
            "sample_rate": self.rate,
            "frequency": [self.call("getFrequency", RX, channel) for channel in self.channels],
            "gain": [self.call("getGain", RX, channel) for channel in self.channels],
        }

    def formats(self) -> list[str]:
        """Those that the receiver takes, the cheapest first."""
        offered = self.library.texts("getStreamFormats", self.handle, RX, self.channels[0])
        return [name for name in _FORMATS if name in offered or not offered]

    def set_up_stream(self, sample_format: str, arguments: str) -> None:
        channels = (c_size_t * len(self.channels))(*self.channels)
        what = f"a {sample_format} stream of source.channels {self.channels} with source.stream_args '{arguments}'"
        with self.refusing(what), self.library.kwargs(arguments) as kwargs:
            self._stream = self.call("setupStream", RX, sample_format, channels, len(channels), kwargs)
        self.sample_type = _FORMATS[sample_format]
        self.packet: int = self.call("getStreamMTU", self._stream)

    def has_clock(self) -> bool:
        return bool(self.call("hasHardwareTime", ""))

    def time(self) -> int:
        """Nanoseconds on its own clock."""
        return int(self.call("getHardwareTime", ""))

    def activate(self, time: int | None) -> bool:
        """At a time on its clock, or at once. False if it knows no timed start."""
        code = self.call("activateStream", self._stream, 0 if time is None else HAS_TIME, time or 0, 0)
        if code == NOT_SUPPORTED and time is not None:
            return False
        if code:
            raise RunError(f"{self.address} does not start its stream ({self.library.explain(code)}).")
        self._active = True
        return True

    def read(self, pointers: Array, room: int, seconds: float) -> tuple[int, int | None]:
        """The count of samples or an error code, and the first sample's time. `pointers` has one for each channel."""
        flags, time = c_int(), c_longlong()
        count = self.library.read_stream(
            self.handle, self._stream, pointers.ctypes.data, room, flags, time, round(seconds * 1e6)
        )
        return count, time.value if flags.value & HAS_TIME else None

    def deactivate(self) -> None:
        if self._active:
            self._active = False
            with contextlib.suppress(DriverError):  # as from a device that is unplugged
                self.call("deactivateStream", self._stream, 0, 0)

    def close(self) -> None:
        self.deactivate()
        if self._stream:
            with contextlib.suppress(DriverError):
                self.call("closeStream", self._stream)
        with contextlib.suppress(DriverError):
            self.call("unmake")

    def _choose(self, key: str, noun: str, choice: str, *channel: int) -> None:
        offered = self.library.texts(f"list{noun}s", self.handle, *channel)
        if choice not in offered:
            raise UsageError(f"{self.address} has no source.{key} '{choice}'. {suggestion(choice, offered)}")
        with self.refusing(f"source.{key} '{choice}'"):
            self.call(f"set{noun}", *channel, choice)

    def _within(self, key: str, value: float, ranges: list[tuple[float, float]]) -> contextlib.AbstractContextManager:
        stated = [each for each in ranges if each != (0, 0)]
        if stated and not any(least <= value <= most for least, most in stated):
            unit = "dB" if key == "gain" else "Hz"
            raise UsageError(f"source.{key} is {value:,.12g}, but {self.address} takes {_listed(stated)} {unit}.")
        return self.refusing(f"source.{key} {value:,.12g}")

    def _unopened(self, error: DriverError) -> UsageError:
        driver, drivers = driver_of(self.address), self.library.drivers()
        if driver not in drivers:
            return UsageError(
                f"SoapySDR has no driver '{driver}' ({error}). Install its module, or name the module's folder in "
                f"SOAPY_SDR_PLUGIN_PATH. Installed drivers: {', '.join(sorted(drivers)) or 'none'}."
            )
        if drivers[driver]:
            return UsageError(f"SoapySDR cannot load '{driver}': {drivers[driver]}. Build it for this SoapySDR.")
        return UsageError(
            f"Cannot open {self.address}: {error}. Check that the device is connected and not in use, and compare the "
            f"address with: SoapySDRUtil --find=driver={driver}"
        )


def _listed(ranges: list[tuple[float, float]]) -> str:
    return "; ".join(f"{least:,.12g}" + f" to {most:,.12g}" * (most > least) for least, most in ranges)
