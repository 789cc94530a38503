"""Receives antenna samples from another program."""

import dataclasses
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from rxpipe import Air, Source, Span, UsageError, setting
from rxpipe.errors import RunError
from rxpipe.settings import as_written

from ..formats.address import receiving_address
from ..formats.keys import connecting_keys
from ..formats.receiver import Receiver
from ..formats.samples import type_of
from ..formats.wire import Header, Malformed, SlotsMessage, decode_slots, stated_air
from ..kernels.arrays import Array
from ..messages import Slots

_log = logging.getLogger("rxpipe")

# Slots are the same whatever stream in time they were taken from.
_TIME_KEYS = ("fft_size", "cyclic_prefix", "skip_dc", "preamble", "sample_rate")


class SocketSource(Source):
    """Connects to a sender of our own messages. A malformed message is counted and skipped."""

    address: str = setting(dataclasses.MISSING, "The sender: tcp://HOST:PORT or ipc://PATH.")
    patience: float = setting(3.0, "Seconds to bear a sender that has gone, or sends nothing readable.", above=0)
    secret_key: str | None = setting(None, "This receiver's .key_secret file, for a sender that asks for keys.")
    server_key: str | list[str] | None = setting(None, "The sender's .key file, or one for each address.")

    outputs = {"slots": Slots}
    worker = "source"

    def check(self, air: Air) -> None:
        receiving_address(self.address)
        connecting_keys(self.secret_key, self.server_key)

    def prepare(self) -> None:
        self._own_air = stated_air(self.air)
        self._receiver: Receiver | None = None
        self._sender_start: int | None = None
        self._sample_type: str | None = None
        self._next_slot = 0
        self._malformed = 0
        self._fault, self._faulty_since = "", math.inf

    def stream(self) -> Iterator[Slots | None]:
        # Connecting only now keeps a real-time sender from queueing stale frames while the receiver compiles.
        (keys,) = connecting_keys(self.secret_key, self.server_key)
        self._receiver = Receiver(receiving_address(self.address), self.patience, keys)
        size, limit = self.air.block_slots, None
        while not self.setup.stopping.is_set():
            if (message := self._next_message(self._receiver)) is None:
                yield None
                continue
            header, samples = message
            if limit is None:
                if samples is None:
                    _log.warning("The stream at %s ended before any samples came.", self.address)
                    break
                self._next_slot = header.first
                limit = math.inf if self.setup.frames is None else (header.first // size + self.setup.frames) * size
            if samples is None or header.first >= limit:
                yield from self._missing_up_to(int(min(header.first, limit)))
                break
            end = int(min(header.first + len(samples), limit))
            self._next_slot = max(self._next_slot, end)
            yield Slots(Span(header.first, end - header.first, time.monotonic()), samples[: end - header.first])
            if end == limit:
                break
        self._receiver.close()

    def report(self) -> dict[str, Any]:
        return {"malformed_messages": self._malformed} if self._malformed else {}

    def close(self) -> None:
        if self._receiver:
            self._receiver.close()

    def _missing_up_to(self, end: int) -> Iterator[Slots]:
        """The last slots, which never came. Those in a frame that is begun or cut make it incomplete."""
        size, now = self.air.block_slots, time.monotonic()
        first_whole, last_whole = self._next_slot + -self._next_slot % size, end - end % size
        if first_whole < last_whole:
            yield Slots(Span(first_whole, last_whole - first_whole, now), None, "gap")
        if first_whole <= last_whole < end:
            yield Slots(Span(last_whole, end - last_whole, now), None, "incomplete")

    def _next_message(self, receiver: Receiver) -> SlotsMessage | None:
        if time.monotonic() - self._faulty_since > self.patience and self._sender_start is None:
            raise self._unreadable()
        if (parts := receiver.receive()) is None:
            return None
        try:
            message = decode_slots(parts)
            self._check_air(message.header.air)
            self._check_radio(message.header.radio)
            if message.samples is not None:
                self._check_samples(message.samples)
        except Malformed as fault:
            self._skip(str(fault))
            return None
        self._check_restart(message.header)
        self._faulty_since = math.inf
        return message

    def _skip(self, fault: str) -> None:
        if not self._malformed:
            _log.warning("A message from %s is skipped: %s. Any more are only counted.", self.address, fault)
        now = time.monotonic()
        self._malformed += 1
        self._fault, self._faulty_since = fault, min(self._faulty_since, now)
        if now - self._faulty_since > self.patience:
            raise self._unreadable()

    def _unreadable(self) -> UsageError:
        return UsageError(f"Nothing readable comes from {self.address}. The last message was skipped: {self._fault}.")

    def _check_air(self, theirs: dict[str, Any]) -> None:
        ours = self._own_air
        if theirs == ours:
            return
        for key in theirs:
            if key not in ours and theirs[key] is not None:
                raise UsageError(
                    f"The sender at {self.address} states air.{key}, which this release does not know. "
                    "Correct the sender, or upgrade rxpipe."
                )
        differing = [key for key in ours if theirs.get(key, ours[key]) != ours[key] and key not in _TIME_KEYS]
        for key in differing:
            if not isinstance(theirs[key], int | float | str | None):
                raise Malformed(f"its air.{key} is neither a number nor text")
        if differing:
            found = ", ".join(f"{key} is {_shown(theirs[key])} there and {_shown(ours[key])} here" for key in differing)
            options = " ".join(f"--set air.{key}={theirs[key]}" for key in differing if theirs[key] is not None)
            fixes = [f"Add {options}"] if options else []
            fixes += [f"Leave air.{key} unset" for key in differing if theirs[key] is None]
            raise UsageError(f"The sender at {self.address} has another [air]: {found}. {'. '.join(fixes)}")

    def _check_radio(self, radio: int | None) -> None:
        if radio is not None and (radio, self.air.radios) != (0, 1):
            raise self._mismatch(
                f"sends radio {radio} alone", "One input must carry every antenna, with 'radio' nil in the header."
            )

    def _check_samples(self, samples: Array) -> None:
        air, (subcarriers, channels), name = self.air, samples.shape[1:3], type_of(samples).name
        if subcarriers != air.subcarriers:
            raise self._mismatch(
                f"sends {subcarriers} subcarriers, but air.subcarriers is {air.subcarriers}",
                f"Add --set air.subcarriers={subcarriers}",
            )
        if channels != air.channels:
            raise self._mismatch(
                f"sends {channels} channels, but air.radios × air.antennas is {air.radios} × {air.antennas}",
                "Make them agree with --set air.radios=… and --set air.antennas=…",
            )
        if self._sample_type not in (None, name):
            raise Malformed(f"its samples are {name}, in a stream of {self._sample_type}")
        self._sample_type = name

    def _mismatch(self, what: str, fix: str) -> Exception:
        """A wrong setting at the start of a stream; later on, one bad message."""
        if self._sender_start is None:
            return UsageError(f"The sender at {self.address} {what}. {fix}")
        return Malformed(f"it {what}")

    def _check_restart(self, header: Header) -> None:
        if self._sender_start not in (None, header.start):
            # Frame numbers choose the pilots, so the new stream cannot be renumbered to follow the old.
            if header.first < self._next_slot:
                raise RunError(
                    f"The sender at {self.address} restarted: it went back from slot {self._next_slot} to slot "
                    f"{header.first}. Start the receiver again to take the new stream."
                )
            _log.warning("The sender at %s restarted, and goes on from slot %d.", self.address, header.first)
        self._sender_start = header.start


def _shown(value: Any) -> str:
    return "unset" if value is None else as_written(value)
