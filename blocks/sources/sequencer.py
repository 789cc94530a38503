"""Puts one sender's messages in order. It knows no transport."""

import bisect
import logging
import math
from collections import Counter, deque
from dataclasses import dataclass

from ..kernels.arrays import Array

_log = logging.getLogger("rxpipe")

WINDOW = 4  # messages that may overtake another
EVENTS = ("duplicates", "reordered", "too_late", "wild", "restarts")

_GAPS_KEPT = 64
_CONFIRM_GOING_BACK = 8  # messages in a row


@dataclass(slots=True)
class Numbered:
    first: int
    samples: Array  # [slot, ...]
    arrival: float
    assignment: Array | None = None
    anew: bool = False  # whether the numbers have gone back, as after a restart
    undercut: int = 0  # later messages with lower numbers

    @property
    def end(self) -> int:
        return self.first + len(self.samples)


class Sequencer:
    """A message that follows the last goes straight to `ready`. One that lies ahead is held.

    The missing ones are given up once more than `WINDOW` are held, or after `hold` seconds. A held message that the
    stream neither reaches nor confirms has a wild number. So has one that lies more than `far` slots behind.
    """

    def __init__(self, name: str, hold: float, far: float, counts: Counter[str]) -> None:
        self.ready: deque[Numbered] = deque()
        self.end: int | None = None  # the number after the sender's last slot, once nothing more can come
        self._name, self._hold, self._far, self._counts = name, hold, far, counts
        self._start: int | None = None
        self._next: int | None = None  # None until a stream's first message is passed on
        self._reached = 0  # as `_next`, but it outlasts a restart
        self._held: list[Numbered] = []
        self._gaps: deque[range] = deque(maxlen=_GAPS_KEPT)
        self._stated_end, self._ending_at = 0, math.inf
        self._behind_end, self._behind_count = 0, 0

    def add(self, start: int, first: int, samples: Array | None, now: float, assignment: Array | None = None) -> None:
        """`start` names the sender's run, which a message without samples ends."""
        if start != self._start:
            if self._start is not None:
                self._restart()
            self._start = start
        if samples is None:
            self._stated_end, self._ending_at = first, min(self._ending_at, now + self._hold)
        elif first == self._next and not self._held:
            self._pass(Numbered(first, samples, now, assignment))
        elif self._next is not None and first + len(samples) <= self._next:
            self._passed_already(Numbered(first, samples, now, assignment))
        else:
            self._insert(Numbered(first, samples, now, assignment))
        if self._ending_at < math.inf and (self._next or 0) >= self._stated_end:
            self._finish()

    def due(self) -> float:
        """When `expire` will have something to do."""
        if self._held and self._credible():
            return min(self._ending_at, self._held[0].arrival + self._hold)
        return self._ending_at

    def expire(self, now: float) -> None:
        """To be called when no message is waiting to be read."""
        if now >= self._ending_at:
            self._finish()
        while now >= self.due():
            self._release()

    def flush(self) -> None:
        """Nothing more will come to fill a gap or confirm a jump."""
        while self._held:
            if self._credible():
                self._release()
            else:
                self._reject(self._held.pop(0))

    def _insert(self, message: Numbered) -> None:
        if any(held.first == message.first and held.end >= message.end for held in self._held):
            self._count("duplicates", f"sent slot {message.first} twice")
            return
        ahead = [held for held in self._held if held.first > message.first]
        if self._ending_at < math.inf or any(self._near(message.end, held) for held in ahead):
            self._count("reordered", f"sent slot {message.first} out of order")
        for held in ahead:
            held.undercut += 1
            if held.undercut > WINDOW:
                self._reject(held)
        self._held = [held for held in self._held if held.undercut <= WINDOW]
        bisect.insort(self._held, message, key=lambda held: held.first)
        if self._held[0].first <= (self._next or 0) or len(self._held) > WINDOW:
            self._release()

    def _credible(self) -> bool:
        """Whether the lowest held message lies close behind the last, or close before another."""
        lowest, *others = self._held
        if self._next is None or self._near(self._next, lowest):
            return True
        return bool(others) and self._near(lowest.end, others[0])

    @staticmethod
    def _near(end: int, message: Numbered) -> bool:
        return message.first - end <= WINDOW * len(message.samples)

    def _release(self) -> None:
        """The lowest held message, and those that follow on."""
        lowest = self._held[0]
        if self._next is None:
            lowest.anew, self._next = lowest.first < self._reached, lowest.first
            self._gaps.append(range(lowest.first))
        elif lowest.first > self._next:
            self._gaps.append(range(self._next, lowest.first))
            self._next = lowest.first
        while self._held and (message := self._held[0]).first <= self._next:
            del self._held[0]
            if message.end <= self._next:
                self._count("duplicates", f"sent slot {message.first} twice")
            else:
                message.first, message.samples = self._next, message.samples[self._next - message.first :]
                self._pass(message)

    def _pass(self, message: Numbered) -> None:
        self._next = self._reached = message.end
        self._behind_count = 0
        self.ready.append(message)

    def _passed_already(self, message: Numbered) -> None:
        if self._reached - message.end > self._far:
            self._behind_count = self._behind_count + 1 if self._near(self._behind_end, message) else 1
            self._behind_end = message.end
            if self._behind_count < _CONFIRM_GOING_BACK:
                self._reject(message)
            else:  # or a wild number that was once followed would shut the stream out for good
                self._restart()
                self._held.append(message)
                self._release()
        elif any(message.first in gap for gap in self._gaps):
            self._count("too_late", f"sent slot {message.first} after it had been given up")
        else:
            self._count("duplicates", f"sent slot {message.first} twice")

    def _restart(self) -> None:
        self.flush()
        self._count("restarts", f"restarted after slot {self._reached}")
        self._next, self.end, self._ending_at = None, None, math.inf
        self._gaps.clear()

    def _finish(self) -> None:
        while self._held and self._held[0].end <= self._stated_end:
            self._release()
        while self._held:
            self._reject(self._held.pop())
        self.end, self._ending_at = self._stated_end if self._next is not None else 0, math.inf

    def _reject(self, message: Numbered) -> None:
        self._count("wild", f"sent slot number {message.first}, which does not fit its stream and is rejected")

    def _count(self, event: str, what: str) -> None:
        if not self._counts[event]:
            _log.warning("The sender at %s %s. Any more such events are only counted.", self._name, what)
        self._counts[event] += 1
