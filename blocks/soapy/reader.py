"""The thread that keeps a device's buffers empty, whatever the receiver is doing."""

import logging
import math
import threading
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from rxpipe import Span
from rxpipe.errors import RunError

from ..kernels.arrays import aligned
from ..messages import Samples
from .backlog import Backlog
from .device import Device
from .library import NOT_SUPPORTED, OVERFLOW, TIMEOUT, DriverError
from .timeline import Timeline

_log = logging.getLogger("rxpipe")

_READ_SECONDS = 0.1  # and so the longest wait for a stop
_MESSAGE_SECONDS = 0.002
_STUCK_SECONDS = 10.0  # beyond the time-out
_REST_SECONDS = 0.001  # for drivers that fail without waiting


class Timing(NamedTuple):
    start_delay: float
    timeout: float
    restarts: int


class Reader(threading.Thread):
    """`origin` is the time of sample 0 on a clock that several devices share. A device alone has none."""

    def __init__(self, device: Device, backlog: Backlog, timing: Timing, origin: int | None) -> None:
        super().__init__(name=device.address, daemon=True)
        self.device, self._backlog = device, backlog
        self.leaving = threading.Event()
        self._failure: Exception | None = None
        self.counts = Counter(dict.fromkeys(("overflows", "errors", "restarts", "lost_samples", "unmeasured_gaps"), 0))
        self._timing, self._origin, self._timeline = timing, origin, Timeline(device.rate, origin)
        self._enough = math.ceil(_MESSAGE_SECONDS * device.rate)
        # There is always room for a whole packet, as not every driver stamps the rest of a split one.
        kind, channels = device.sample_type, len(device.channels)
        self._buffer = np.empty((channels, self._enough + device.packet), f"u{kind.size}")
        self._starts = np.array([row.ctypes.data for row in self._buffer], np.uintp)
        self._first, self._filled, self._broken, self._arrival = 0, 0, False, 0.0
        self._deadline: float | None = None  # for the next samples, once a read has failed
        self._futile_restarts = 0
        self._stuck_seconds, self._looked = 0.0, time.monotonic()
        self._said: set[str] = set()

    def run(self) -> None:
        try:
            self._activate(self._origin)
            while not self.leaving.is_set():
                self._read()
                self._stuck_seconds = 0.0
        except DriverError as error:
            self._failure = RunError(f"{self.device.address} failed: {error}.")
        except Exception as error:
            self._failure = error

    def take(self) -> Samples | None:
        """For the source's thread. A failure is raised once the samples before it are taken."""
        failure, samples = self._failure, self._backlog.take()
        if failure and not samples:
            raise failure
        # Only time spent watching counts, or a process that was suspended would blame the driver.
        now = time.monotonic()
        self._stuck_seconds += min(now - self._looked, 2 * _READ_SECONDS)
        self._looked = now
        if self._stuck_seconds > self._timing.timeout + _STUCK_SECONDS:
            raise RunError(f"The driver of {self.device.address} does not return from a call. Reconnect the device.")
        return samples

    def _activate(self, at: int | None) -> None:
        device, wait = self.device, 0.0
        # Channels that start on a command each would not start together.
        if (self._origin is not None or len(device.channels) > 1) and device.has_clock():
            wait = self._timing.start_delay
            at = self._timeline.on_grid(device.time() + round(wait * 1e9)) if at is None else at
        if not device.activate(at):
            device.activate(None)
        self._deadline = time.monotonic() + wait + self._timing.timeout

    def _read(self) -> None:
        pointers, room = self._starts + self._filled * self._buffer.itemsize, self._buffer.shape[1] - self._filled
        count, stamp = self.device.read(pointers, room, _READ_SECONDS)
        if count <= 0:
            self._fault(count or TIMEOUT)
            return
        self._deadline, self._futile_restarts = None, 0
        expected, (first, broken) = self._timeline.next, self._timeline.place(count, stamp)
        if broken or first != expected:
            self._note_gap(expected, None if broken else first - expected, stamp is not None)
            after_gap = self._buffer[:, self._filled : self._filled + count].copy()
            self._pass_on()
            self._buffer[:, :count], self._first, self._broken = after_gap, first, broken
        self._filled, self._arrival = self._filled + count, time.monotonic()
        if self._filled >= self._enough:
            self._pass_on()

    def _pass_on(self) -> None:
        early = max(-self._first, 0)  # from a device that started before the others
        if (count := self._filled - early) > 0:
            values = aligned((count, len(self._buffer)), self._buffer.dtype)
            for channel, row in enumerate(self._buffer):
                values[:, channel] = row[early : self._filled]
            span = Span(self._first + early, count, self._arrival, 1 / self.device.rate)
            self._backlog.put(Samples(span, self.device.sample_type.view(values, *values.shape), broken=self._broken))
        self._first, self._filled, self._broken = self._first + self._filled, 0, False

    def _note_gap(self, at: int, length: int | None, stamped: bool) -> None:
        address = self.device.address
        if length is None:
            why = "its clock jumped" if stamped else "it gives no time stamps"
            if self._origin is not None:
                raise RunError(f"{address} cannot be aligned with the other devices from sample {at} on: {why}.")
            self.counts["unmeasured_gaps"] += 1
            self._warn("unmeasured", f"{address} lost an unknown number of samples at sample {at}: {why}.")
        elif at > 0:
            self.counts["lost_samples"] += length
            if self._origin is None:  # or else the aligner tells
                self._warn("gap", f"{address} lost {length:,} samples at sample {at}.")

    def _fault(self, code: int) -> None:
        address, fault, now = self.device.address, self.device.library.explain(code), time.monotonic()
        self._pass_on()
        if code == NOT_SUPPORTED:
            raise RunError(f"{address} cannot stream: its driver answers a read with {fault}.")
        if code != TIMEOUT:
            self._timeline.doubt()
            self.counts["overflows" if code == OVERFLOW else "errors"] += 1
        if code not in (TIMEOUT, OVERFLOW):
            self._warn(str(code), f"{address} answers a read with {fault}.")
        if self._deadline is None:
            self._deadline = now + self._timing.timeout
        elif now > self._deadline:
            self._restart(fault)
        else:
            self.leaving.wait(_REST_SECONDS)

    def _restart(self, fault: str) -> None:
        silence = f"{self.device.address} gave no samples for {self._timing.timeout:g} s ({fault})"
        if self._futile_restarts == self._timing.restarts:
            raise RunError(
                f"{silence}, after {self._futile_restarts} restarts of its stream. Check its connection. If it is only "
                "slow, raise source.timeout or source.start_delay."
            )
        self._warn("restart", f"{silence}, so its stream is restarted.")
        self._futile_restarts += 1
        self.counts["restarts"] += 1
        self._timeline.doubt()
        self.device.deactivate()
        self._activate(None)

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            _log.warning("%s Any more are only counted.", text)
