"""Receives from radios through the SoapySDR library."""

import atexit
import contextlib
import dataclasses
import logging
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, Literal, TypeVar

from rxpipe import Air, Source, UsageError, setting
from rxpipe.errors import RunError

from ..messages import Samples
from ..ofdm import front_end_for
from ..soapy.backlog import Backlog
from ..soapy.clocks import await_lock, check_agreement, zero_at_pulse
from ..soapy.device import Device, driver_of
from ..soapy.library import DriverError
from ..soapy.reader import Reader, Timing
from .aligner import Aligner
from .deadline import Deadline

_log = logging.getLogger("rxpipe")

_WAIT_SECONDS = 0.1
_LEAVE_SECONDS = 5.0
_OPEN_SECONDS = 30.0
_MOST_BACKLOG_BYTES = 2**28

T = TypeVar("T", float, str)


class SoapySource(Source):
    """One SoapySDR device with every antenna, or one for each radio. What is unset stays as the driver has it."""

    address: str | list[str] = setting(dataclasses.MISSING, "soapy://driver=NAME,…, or a list with one for each radio.")
    frequency: float | None = setting(None, "The carrier, in Hz.", least=0)
    gain: float | list[float] | None = setting(None, "In dB, or a list with one for each channel of [air].")
    antenna: str | list[str] | None = setting(None, "The port's name, or a list with one for each channel of [air].")
    bandwidth: float | None = setting(None, "Of the analogue filter, in Hz.", above=0)
    channels: list[int] | None = setting(None, "Each device's channels, in order. Unset takes them from 0 on.")
    clock_source: str | None = setting(None, "The frequency reference, such as external.")
    time_source: str | None = setting(None, "Where the pulse per second comes from, such as external.")
    pps: bool = setting(False, "Set all devices' clocks to zero at one pulse.")
    format: Literal["auto", "CS16", "CF32"] = setting("auto", "The samples' type. Auto prefers CS16.")
    stream_args: str = setting("", "The driver's stream arguments: KEY=VALUE,KEY=VALUE.")
    start_delay: float = setting(0.2, "Seconds by which a timed start lies ahead.", above=0, most=3600)
    timeout: float = setting(1.0, "Seconds without samples after which the stream is restarted.", above=0)
    restarts: int = setting(3, "Restarts in a row that may bring nothing, before the run fails.", least=0)

    outputs = {"samples": Samples}
    worker = "source"

    def front_end(self, air: Air) -> str:
        return front_end_for(air)

    def is_live(self) -> bool:
        return True

    def check(self, air: Air) -> None:
        addresses = self._addresses()
        for address in addresses:
            driver_of(address)
        if len(addresses) not in (1, air.radios):
            raise UsageError(
                f"There are {len(addresses)} devices, but air.radios is {air.radios}. Give one --input with every "
                "antenna, or one for each radio."
            )
        each = air.channels // len(addresses)
        if (chosen := self.channels) is not None and (
            len(chosen) != each or len(set(chosen)) != each or min(chosen) < 0
        ):
            raise UsageError(
                f"source.channels is {chosen}, but [air] needs {each} different ones, from 0 up, of a device."
            )
        for key, values in ("gain", self.gain), ("antenna", self.antenna):
            if isinstance(values, list) and len(values) != air.channels:
                raise UsageError(
                    f"source.{key} lists {len(values)}, but [air] has {air.channels} channels. "
                    "Give one for each, or one value for all."
                )
        if not all("=" in pair for pair in self.stream_args.split(",") if pair.strip()):
            raise UsageError(f"Cannot read source.stream_args '{self.stream_args}'. Write KEY=VALUE,KEY=VALUE.")

    def prepare(self) -> None:
        self._devices: list[Device] = []
        self._readers: list[Reader] = []
        self._busy = threading.RLock()
        # A run that is interrupted now does not wait for this thread, and a radio can take seconds to open.
        atexit.register(self._close_at_exit)
        with self._busy:
            try:
                self._open()
            except BaseException:
                self.close()
                raise

    def stream(self) -> Iterator[Samples | None]:
        news = threading.Event()
        self._start_readers(news)
        try:
            yield from self._alone(news) if len(self._readers) == 1 else self._joined(news)
        finally:
            self._stop_readers()

    def report(self) -> dict[str, Any]:
        counts = {reader.device: reader.counts for reader in self._readers}
        each = zip(self._devices, self._tunings, strict=False)
        return {"devices": [{"address": one.address, **tuning, **counts.get(one, {})} for one, tuning in each]}

    def close(self) -> None:
        with self._busy:
            self._stop_readers()
            deadline = time.monotonic() + _LEAVE_SECONDS
            for reader in self._readers if self._devices else ():
                reader.join(max(deadline - time.monotonic(), 0))
            stuck = [reader.device for reader in self._readers if reader.is_alive()]
            devices, self._devices = self._devices, []
            for device in devices:
                if device in stuck:  # to close it under a read would crash
                    _log.warning(
                        "The driver of %s is stuck, so the device stays open until rxpipe ends.", device.address
                    )
                else:
                    device.close()
            atexit.unregister(self._close_at_exit)

    def _alone(self, news: threading.Event) -> Iterator[Samples | None]:
        while True:
            news.clear()
            if samples := self._readers[0].take():
                yield samples
            elif not news.wait(_WAIT_SECONDS):
                yield None

    def _joined(self, news: threading.Event) -> Iterator[Samples | None]:
        """The readers number their samples from one moment."""
        names = [f"radio {radio} ({address})" for radio, address in enumerate(self._addresses())]
        deadline = Deadline.of(self.setup, math.inf, self.timeout)
        aligner = Aligner(names, self.air, "index", live=True, deadline=deadline)
        working, ends = dict(enumerate(self._readers)), [0] * len(names)
        while True:
            news.clear()
            busy = []
            for radio, reader in list(working.items()):
                try:
                    each = reader.take()
                except RunError as failure:
                    del working[radio]
                    aligner.leave(radio)
                    if not working:
                        yield from aligner.take()
                        raise
                    _log.warning("%s The other devices go on without it.", failure)
                    continue
                busy += [radio] * bool(each)
                if each and each.samples is not None:
                    # With its own arrival, the wait in a backlog counts as delay.
                    aligner.add(radio, each.samples, each.span.first - ends[radio], arrival=each.span.arrival)
                    ends[radio] = each.span.end
            yield from aligner.take(busy)
            if not busy and not news.wait(min(_WAIT_SECONDS, aligner.seconds_to_deadline())):
                yield None

    def _close_at_exit(self) -> None:
        with contextlib.suppress(KeyboardInterrupt):
            if not self._busy.acquire(blocking=False):
                _log.info("Waiting for the device, so as to close it. Ctrl-C gives up.")
            if self._busy.acquire(timeout=_OPEN_SECONDS):
                self.close()

    def _addresses(self) -> list[str]:
        return [self.address] if isinstance(self.address, str) else self.address

    def _open(self) -> None:
        addresses, stopping = self._addresses(), self.setup.stopping
        channels = self.channels or list(range(self.air.channels // len(addresses)))
        self._tunings: list[dict[str, Any]] = []
        for number, address in enumerate(addresses):
            if stopping.is_set():
                return
            self._devices.append(device := Device(address, channels))
            if any(other.handle == device.handle for other in self._devices[:-1]):
                raise UsageError(f"{address} is a device that another input has. Tell them apart, as by serial=…")
            with device.refusing("to be set up"):
                self._set_up(device, number * len(channels))
        if any(device.rate != self._devices[0].rate for device in self._devices):
            rates = " and ".join(f"{device.rate:,.12g}" for device in self._devices)
            raise UsageError(
                f"The devices give {rates} samples a second, and would drift apart. Give all one master clock."
            )
        try:
            if self.pps:  # only now, as a new rate can restart a clock
                zero_at_pulse(self._devices, stopping)
            if len(addresses) > 1 and not stopping.is_set():
                check_agreement(self._devices)
        except DriverError as error:
            raise UsageError(f"A device refuses to read or set its clock: {error}. Check source.time_source.") from None
        sample_format = self._common_format()
        for device in self._devices:
            device.set_up_stream(sample_format, self.stream_args)

    def _set_up(self, device: Device, first_channel: int) -> None:
        device.check_channels()
        device.set_references(self.clock_source, self.time_source)
        device.set_rate(self.air)
        if self.clock_source is not None:
            await_lock(device, self.setup.stopping)
        for place, channel in enumerate(device.channels, first_channel):
            device.tune(channel, _own(self.antenna, place), self.frequency, self.bandwidth, _own(self.gain, place))
        self._tunings.append(tuning := device.tuning())
        _log.info(
            "%s is at %.9g MHz, with %.3g dB of gain.", device.address, tuning["frequency"][0] / 1e6, tuning["gain"][0]
        )

    def _common_format(self) -> str:
        offers = [device.formats() for device in self._devices]
        common = [name for name in offers[0] if all(name in offer for offer in offers)]
        if not common:
            raise UsageError("The inputs share neither CS16 nor CF32, and the receiver takes no other format.")
        if self.format not in ("auto", *common):
            raise UsageError(f"Not every input gives {self.format}. Add --set source.format={common[0]}")
        return common[0] if self.format == "auto" else self.format

    def _start_readers(self, news: threading.Event) -> None:
        first, timing = self._devices[0], Timing(self.start_delay, self.timeout, self.restarts)
        try:
            origin = first.time() + round(self.start_delay * 1e9) if len(self._devices) > 1 else None
        except DriverError as error:
            raise RunError(f"{first.address} failed: {error}.") from None
        # Older samples would only be dropped as late.
        room = min(self.setup.max_delay * first.rate, _MOST_BACKLOG_BYTES / self.air.channels / first.sample_type.size)
        for device in self._devices:
            self._readers.append(reader := Reader(device, Backlog(int(room), news), timing, origin))
            reader.start()

    def _stop_readers(self) -> None:
        for reader in self._readers:
            reader.leaving.set()


def _own(values: T | list[T] | None, channel: int) -> T | None:
    return values[channel] if isinstance(values, list) else values
