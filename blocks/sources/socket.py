"""Receives antenna samples from other programs."""

import dataclasses
import logging
import math
import time
from collections import deque
from collections.abc import Collection, Iterator
from typing import Any

import zmq

from rxpipe import Air, Source, Span, UsageError, setting

from ..assignment import Recent
from ..formats.address import receiving_address
from ..formats.keys import connecting_keys
from ..formats.link import POLL_MS
from ..formats.receiver import Receiver
from ..messages import Slots
from .aligner import Aligner, shift_after
from .deadline import WAIT_HELP, Deadline
from .feed import Feed, Shared
from .sequencer import EVENTS, Numbered

_log = logging.getLogger("rxpipe")

_HOLD_SHARE = 0.25  # of the deadline: a radio's swapped message comes before the radio is left out
_LOOK_SECONDS = POLL_MS / 2000
_ROUNDS_A_TURN = 32
_HELD_BYTES = 2**27
_MOST_HELD = 2**14


class _OneSender:
    """Its slots pass uncopied. They are held only so that their wait counts as delay."""

    def __init__(self, air: Air) -> None:
        self._size, self._waiting, self._bytes = air.block_slots, deque[Slots](), 0
        self._end = self._shift = 0

    def add(self, _: int, message: Numbered) -> None:
        if message.anew:
            self._shift = shift_after(self._end, message.first, self._size)
        span = Span(message.first + self._shift, len(message.samples), message.arrival, 0.0, self._shift // self._size)
        self._waiting.append(Slots(span, message.samples, assignment=message.assignment))
        self._end, self._bytes = span.end, self._bytes + message.samples.nbytes

    def take(self, _: Collection[int]) -> Slots | None:
        if not self._waiting:
            return None
        slots = self._waiting.popleft()
        self._bytes -= 0 if slots.samples is None else slots.samples.nbytes
        return slots

    def has_room(self, _: int) -> bool:
        return self._bytes < _HELD_BYTES and len(self._waiting) < _MOST_HELD

    def seconds_to_deadline(self) -> float:
        return 0 if self._waiting else math.inf

    def leave(self, _: int) -> None:
        pass

    def is_silent(self, _: int) -> bool:
        return False

    def report(self) -> dict[str, Any]:
        return {}


class _Radios:
    """The aligner, in terms of slots."""

    def __init__(self, addresses: list[str], air: Air, deadline: Deadline) -> None:
        names = [f"radio {radio} ({address})" for radio, address in enumerate(addresses)]
        self._aligner = aligner = Aligner(names, air, "index", deadline.realtime, deadline=deadline, numbered=True)
        self._width, self._ends, self._live = air.subcarriers, [0] * len(names), deadline.realtime
        self._size, self._assignments, self._ready = air.block_slots, Recent(), deque[Slots]()
        self.leave, self.is_silent = aligner.leave, aligner.is_silent

    def add(self, radio: int, message: Numbered) -> None:
        if message.anew:
            self._aligner.restart(radio)
            self._ends[radio] = 0
        skipped, self._ends[radio] = (message.first - self._ends[radio]) * self._width, message.end
        samples = message.samples.reshape(-1, *message.samples.shape[2:])
        self._aligner.add(radio, samples, skipped, arrival=message.arrival)
        self._assignments.note(self._frames(message.first, message.end), message.assignment)

    def take(self, busy: Collection[int]) -> Slots | None:
        if not self._ready and (joined := next(self._aligner.take(busy), None)) and joined.samples is not None:
            samples = joined.samples.reshape(-1, self._width, *joined.samples.shape[1:])
            span = joined.span._replace(first=joined.span.first // self._width, count=len(samples))
            lead = span.shift * self._size
            for frames, assignment in self._assignments.runs(self._frames(span.first - lead, span.end - lead)):
                first, end = frames.start * self._size + lead, frames.stop * self._size + lead
                part = span.part(max(first, span.first), min(end, span.end))
                own = samples[part.first - span.first : part.end - span.first]
                self._ready.append(Slots(part, own, assignment=assignment, absent=joined.absent))
        return self._ready.popleft() if self._ready else None

    def seconds_to_deadline(self) -> float:
        return 0 if self._ready else self._aligner.seconds_to_deadline()

    def _frames(self, first: int, end: int) -> range:
        return range(first // self._size, -(-end // self._size))

    def has_room(self, radio: int) -> bool:
        return self._live or self._aligner.has_room(radio)

    def report(self) -> dict[str, Any]:
        return {key: value for key, value in self._aligner.report().items() if key == "outages"}


class SocketSource(Source):
    """Connects to a sender of our own messages, or to one for each radio. A malformed one is counted and skipped."""

    address: str | list[str] = setting(dataclasses.MISSING, "tcp://HOST:PORT or ipc://PATH, or one for each radio.")
    patience: float = setting(3.0, "Seconds to bear a sender that has gone, or sends nothing readable.", above=0)
    wait: float = setting(1.0, WAIT_HELP, above=0)
    secret_key: str | None = setting(None, "This receiver's .key_secret file, for a sender that asks for keys.")
    server_key: str | list[str] | None = setting(None, "The sender's .key file, or one for each address.")

    outputs = {"slots": Slots}
    worker = "source"

    def check(self, air: Air) -> None:
        addresses = self._addresses
        if len(addresses) not in (1, air.radios):
            raise UsageError(
                f"There are {len(addresses)} inputs, but air.radios is {air.radios}. Give one --input with every "
                "antenna, or one for each radio."
            )
        for address in addresses:
            receiving_address(address)
            if addresses.count(address) > 1:
                raise UsageError(f"The input {address} is given twice. Give each sender its own address.")
        connecting_keys(self.secret_key, self.server_key, len(addresses))

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        addresses, deadline = self._addresses, Deadline.of(self.setup, self.wait, self.patience)
        self._shared = Shared(self.air, self.patience, _HOLD_SHARE * deadline.seconds)
        self._joiner = _OneSender(self.air) if len(addresses) == 1 else _Radios(addresses, self.air, deadline)
        self._feeds: list[Feed] = []
        self._next_slot = self._shift = 0
        self._looked = 0.0

    def stream(self) -> Iterator[Slots | None]:
        # Connecting only now keeps a real-time sender from queueing stale frames while the receiver compiles.
        self._connect()
        size, joiner = self.air.block_slots, self._joiner
        limit: float | None = None
        while not self.setup.stopping.is_set():
            if (slots := joiner.take(self._read())) is None:
                if joiner.seconds_to_deadline() == math.inf and self._has_ended():
                    yield from self._rest(limit)
                    break
                yield None
                continue
            span = slots.span
            if limit is None:
                limit = math.inf if self.setup.frames is None else (span.first // size + self.setup.frames) * size
            if span.first >= limit:
                yield from self._missing_up_to(int(limit))
                break
            if span.end > limit and slots.samples is not None:
                span = span.part(span.first, int(limit))
                slots = dataclasses.replace(slots, span=span, samples=slots.samples[: span.count])
            self._next_slot, self._shift = span.end, span.shift
            yield slots
            if span.end == limit:
                break
        self.close()

    def report(self) -> dict[str, Any]:
        counts = self._shared.counts
        report: dict[str, Any] = {"input": {event: counts[event] for event in EVENTS} | self._joiner.report()}
        return report | ({"malformed_messages": counts["malformed"]} if counts["malformed"] else {})

    def close(self) -> None:
        for feed in self._feeds:
            feed.receiver.close()

    @property
    def _addresses(self) -> list[str]:
        return [self.address] if isinstance(self.address, str) else self.address

    def _connect(self) -> None:
        addresses = self._addresses
        for radio, keys in enumerate(connecting_keys(self.secret_key, self.server_key, len(addresses))):
            receiver = Receiver(receiving_address(addresses[radio]), self.patience, keys)
            self._feeds.append(Feed(addresses[radio], radio if len(addresses) > 1 else None, receiver, self._shared))

    def _read(self) -> set[int]:
        """Waits for messages until something else is due, and gives the inputs that may have more.

        Real time reads all that waits, so that a backlog shows in the frames' age and not in the sender's queue.
        """
        feeds, joiner, realtime = self._feeds, self._joiner, self.setup.realtime
        if not (seconds := joiner.seconds_to_deadline()) and not realtime:
            return set()
        wanted: dict[Any, int] = {feed.receiver.socket: n for n, feed in enumerate(feeds) if joiner.has_room(n)}
        watched = [(socket, zmq.POLLIN) for socket in wanted]
        due = min((feeds[number].sequencer.due() for number in wanted.values()), default=math.inf)
        timeout = math.ceil(max(min(1000 * min(seconds, due - time.monotonic()), POLL_MS), 0))
        for _ in range(_ROUNDS_A_TURN if realtime else 1):
            busy = {wanted[socket] for socket, _ in zmq.zmq_poll(watched, timeout)}
            for number in busy:
                feeds[number].read()
                self._pass_on(number)
            if not busy or not joiner.has_room(0):
                break
            timeout = 0
        now = time.monotonic()
        look = now - self._looked > _LOOK_SECONDS
        if look or now >= due:
            self._looked = now if look else self._looked
            for number in set(wanted.values()) - busy:
                feeds[number].sequencer.expire(now)
                if look:
                    feeds[number].idle()
                self._pass_on(number)
        return busy

    def _pass_on(self, number: int) -> None:
        feed = self._feeds[number]
        while feed.sequencer.ready:
            self._joiner.add(number, feed.sequencer.ready.popleft())
        if feed.failure or feed.sequencer.end is not None:
            self._joiner.leave(number)

    def _has_ended(self) -> bool:
        """Once a sender has ended the stream, those that were given up need not. It raises if all have failed."""
        feeds = self._feeds
        open_ones = [number for number, feed in enumerate(feeds) if feed.sequencer.end is None]
        if len(open_ones) < len(feeds):
            return all(feeds[number].failure or self._joiner.is_silent(number) for number in open_ones)
        failures = [feed.failure for feed in feeds if feed.failure]
        if failures and all(feed.failure or not feed.heard for feed in feeds):
            raise failures[0]
        return False

    def _rest(self, limit: float | None) -> Iterator[Slots]:
        if limit is None:
            _log.warning("The stream at %s ended before any samples came.", " and ".join(self._addresses))
            return
        end = max(feed.sequencer.end or 0 for feed in self._feeds) + self._shift * self.air.block_slots
        if (end := int(min(end, limit))) > self._next_slot:
            yield from self._missing_up_to(end)

    def _missing_up_to(self, end: int) -> Iterator[Slots]:
        """The last slots, which never came. Those in a frame that is begun or cut make it incomplete."""
        size, now = self.air.block_slots, time.monotonic()
        first_whole, last_whole = self._next_slot + -self._next_slot % size, end - end % size
        if first_whole < last_whole:
            yield Slots(Span(first_whole, last_whole - first_whole, now), None, "gap")
        if first_whole <= last_whole < end:
            yield Slots(Span(last_whole, end - last_whole, now), None, "incomplete")
