"""One sender of our own messages: what it sends is checked against [air] and put in order."""

import logging
import math
import time
from collections import Counter
from typing import Any

from rxpipe import Air, UsageError
from rxpipe.errors import RunError
from rxpipe.settings import as_written

from ..assignment import from_listed
from ..formats.receiver import Receiver
from ..formats.samples import type_of
from ..formats.wire import Malformed, decode_slots, stated_air
from ..kernels.arrays import Array
from .sequencer import Sequencer

_log = logging.getLogger("rxpipe")

# Slots are the same whatever stream in time they were taken from.
_TIME_KEYS = ("fft_size", "cyclic_prefix", "skip_dc", "preamble", "sample_rate")
_FAR_SECONDS = 1  # of stream; a message from further back is no straggler


class Shared:
    """What the feeds of one source have in common."""

    def __init__(self, air: Air, patience: float, hold: float) -> None:
        self.air, self.patience, self.hold = air, patience, hold
        self.counts: Counter[str] = Counter()
        self.sample_type: str | None = None


class Feed:
    """`radio` is None for a sender of every antenna. A malformed message is counted and skipped."""

    def __init__(self, address: str, radio: int | None, receiver: Receiver, shared: Shared) -> None:
        self.receiver, self._address, self._radio, self._shared = receiver, address, radio, shared
        self._air, self._own_air = shared.air, stated_air(shared.air)
        far = _FAR_SECONDS * shared.air.block_slots / shared.air.frame_seconds
        self.sequencer = Sequencer(address, shared.hold, far, shared.counts)
        self.heard = False
        self.failure: UsageError | RunError | None = None  # why it is given up, until it sends something readable
        self._fault, self._faulty_since = "", math.inf
        self._assignment: Array | None = None
        self._listed: Any = None

    def read(self) -> None:
        """Takes the message that is waiting."""
        parts, now = self.receiver.receive(), time.monotonic()
        try:
            header, samples = decode_slots(parts)
            self._check_stated_air(header.air)
            self._check_radio(header.radio)
            if samples is not None:
                self._check_samples(samples)
                self._take_assignment(header.assignment)
        except Malformed as fault:
            self._skip(str(fault), now)
            return
        self.heard, self.failure, self._faulty_since = True, None, math.inf
        self.sequencer.add(header.start, header.first, samples, now, self._assignment)

    def idle(self) -> None:
        """To be called now and then while no message is waiting."""
        if not self.heard and time.monotonic() - self._faulty_since > self._shared.patience:
            self.failure = self._unreadable()
        elif self.sequencer.end is None:
            aloud = self._radio is None or self._shared.sample_type is None  # or else the aligner names it
            self.failure = self.receiver.explain_silence(aloud) or self.failure
        if self.failure:
            self.sequencer.flush()

    def _skip(self, fault: str, now: float) -> None:
        if not self._shared.counts["malformed"]:
            _log.warning("A message from %s is skipped: %s. Any more are only counted.", self._address, fault)
        self._shared.counts["malformed"] += 1
        self._fault, self._faulty_since = fault, min(self._faulty_since, now)
        if now - self._faulty_since > self._shared.patience:
            self.failure = self._unreadable()

    def _unreadable(self) -> UsageError:
        return UsageError(f"Nothing readable comes from {self._address}. The last message was skipped: {self._fault}.")

    def _check_stated_air(self, theirs: dict[str, Any]) -> None:
        try:
            self._check_air(theirs)
        except UsageError:
            if self.heard and self._radio is not None:  # one radio must not end a run that is under way
                raise Malformed("it states another [air] than before") from None
            raise

    def _check_air(self, theirs: dict[str, Any]) -> None:
        ours = self._own_air
        if theirs == ours:
            return
        for key in theirs:
            if key not in ours and theirs[key] is not None:
                raise UsageError(
                    f"The sender at {self._address} states air.{key}, which this release does not know. "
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
            raise UsageError(f"The sender at {self._address} has another [air]: {found}. {'. '.join(fixes)}")

    def _check_radio(self, radio: int | None) -> None:
        if radio is None or radio == self._radio or (radio, self._air.radios) == (0, 1):
            return
        if self._radio is None:
            raise self._mismatch(
                f"sends radio {radio} alone",
                "Give one --input for each radio, or one that carries every antenna, with 'radio' nil in the header.",
            )
        raise self._mismatch(
            f"sends radio {radio}, but is the input for radio {self._radio}", "Give the inputs in the radios' order."
        )

    def _check_samples(self, samples: Array) -> None:
        air, (subcarriers, channels), name = self._air, samples.shape[1:3], type_of(samples).name
        if subcarriers != air.subcarriers:
            raise self._mismatch(
                f"sends {subcarriers} subcarriers, but air.subcarriers is {air.subcarriers}",
                f"Add --set air.subcarriers={subcarriers}",
            )
        if self._radio is None and channels != air.channels:
            raise self._mismatch(
                f"sends {channels} channels, but air.radios × air.antennas is {air.radios} × {air.antennas}",
                "Make them agree with --set air.radios=… and --set air.antennas=…",
            )
        if self._radio is not None and channels != air.antennas:
            raise self._mismatch(
                f"sends {channels} channels, but one radio has air.antennas = {air.antennas}",
                "Let each input carry one radio, or correct air.antennas.",
            )
        if (usual := self._shared.sample_type) not in (None, name):
            raise self._mismatch(f"sends {name} samples, in a stream of {usual}", "Let every radio send one type.")
        self._shared.sample_type = name

    def _take_assignment(self, entries: Any) -> None:
        if self._air.training != "assigned-pilots" or (entries is not None and entries == self._listed):
            return
        if entries is None:
            raise self._mismatch("sends no assignment of pilots", "Put 'assignment' in every header.")
        try:
            self._assignment, self._listed = from_listed(entries, self._air), entries
        except ValueError as fault:
            raise self._mismatch(f"sends an unusable assignment: {fault}", "Correct the sender.") from None

    def _mismatch(self, what: str, fix: str) -> Exception:
        """A wrong setting at the start of a stream; later on, one bad message."""
        return Malformed(f"it {what}") if self.heard else UsageError(f"The sender at {self._address} {what}. {fix}")


def _shown(value: Any) -> str:
    return "unset" if value is None else as_written(value)
