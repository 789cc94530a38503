"""Brings the devices' clocks together."""

import functools
import threading
import time
from collections.abc import Callable

from rxpipe import UsageError

from .device import Device

_LOCK_SECONDS = 3.0
_PULSE_SECONDS = 2.5
_SETTLE_SECONDS = 0.2  # a pulse takes a while to show on every device
_LOOK_SECONDS = 0.02
_SLACK_NS = 10**6


def await_lock(device: Device, stopping: threading.Event) -> None:
    if not _comes_true(device.is_locked, _LOCK_SECONDS, stopping):
        raise UsageError(
            f"{device.address} does not lock to its frequency reference. Check the cable and source.clock_source."
        )


def zero_at_pulse(devices: list[Device], stopping: threading.Event) -> None:
    """Each clock is told just after one pulse to restart at the next, so that all take the same one."""
    for device in devices:
        if not device.call("hasHardwareTime", "PPS"):
            raise UsageError(f"{device.address} cannot set its clock by a pulse. Leave source.pps false.")
    _await_pulse(devices[:1], stopping)
    for device in devices:
        device.call("setHardwareTime", 0, "PPS")
    _await_pulse(devices, stopping)


def check_agreement(devices: list[Device]) -> None:
    """The host can tell only to a millisecond or so, which is enough to catch clocks that nobody has set."""
    first, *others = devices
    for device in devices:
        if not device.has_clock():
            raise UsageError(
                f"{device.address} has no hardware clock, so it cannot be aligned with other devices. "
                "Use it as the only input."
            )
    for device in others:
        before, own, after = first.time(), device.time(), first.time()
        if not before - _SLACK_NS <= own <= after + _SLACK_NS:
            raise UsageError(
                f"The clocks of {first.address} and {device.address} are {abs(own - before) / 1e9:.3f} s apart. Feed "
                "all devices one pulse per second, and add --set source.time_source=external --set source.pps=true"
            )


def _await_pulse(devices: list[Device], stopping: threading.Event) -> None:
    before = [device.call("getHardwareTime", "PPS") for device in devices]
    for device, last in zip(devices, before, strict=True):
        pulsed = functools.partial(_has_pulsed, device, last)
        if not _comes_true(pulsed, _PULSE_SECONDS, stopping):
            raise UsageError(f"{device.address} sees no pulse per second. Check the cable and source.time_source.")
    stopping.wait(_SETTLE_SECONDS)


def _has_pulsed(device: Device, last: int) -> bool:
    return bool(device.call("getHardwareTime", "PPS") != last)


def _comes_true(condition: Callable[[], bool], seconds: float, stopping: threading.Event) -> bool:
    """True also if the run is stopped, which is no fault of the device."""
    deadline = time.monotonic() + seconds
    while True:
        last_chance = time.monotonic() > deadline
        if condition() or stopping.wait(_LOOK_SECONDS):
            return True
        if last_chance:
            return False
