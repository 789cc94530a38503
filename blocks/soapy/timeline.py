"""Numbers a device's samples."""

import math
import time

_JITTER = 1  # samples by which a rounded time stamp may miss
_BUFFERED_SECONDS = 10.0  # more than any driver holds back


class Timeline:
    """By their time stamps where they have any, and else by counting. Sample 0 is at `origin`, or else is the first."""

    def __init__(self, rate: float, origin: int | None) -> None:
        self.next = 0
        self._rate, self._begun, self._in_doubt = rate, False, False
        # The latest stamp, and not the first, so that an error in the stated rate does not add up.
        self._stamp, self._stamped, self._seen = origin, 0, time.monotonic()

    def doubt(self) -> None:
        """Samples may be missing in front of the next."""
        self._in_doubt = self._begun

    def place(self, count: int, stamp: int | None) -> tuple[int, bool]:
        """The number of a read's first sample, and whether an unknown number is missing in front of it."""
        first, broken, now = self.next, self._in_doubt, time.monotonic()
        if stamp is None:
            broken |= not self._begun and self._stamp is not None
            self._stamp = None if broken else self._stamp
        else:
            if self._stamp is not None:
                gap = self._stamped + round((stamp - self._stamp) * 1e-9 * self._rate) - first
                # Time that runs back, or far ahead of the host's, shows that the clock was set.
                broken = (self._begun and gap < -_JITTER) or gap > (now - self._seen + _BUFFERED_SECONDS) * self._rate
                if not broken and (abs(gap) > _JITTER or not self._begun):
                    first += gap
            self._stamp, self._stamped, self._seen = stamp, first, now
        self.next, self._begun, self._in_doubt = first + count, True, False
        return first, broken

    def on_grid(self, earliest: int) -> int:
        """The first time from `earliest` on at which a sample is due."""
        if self._stamp is None:
            return earliest
        return self._stamp + round(math.ceil((earliest - self._stamp) * 1e-9 * self._rate) * 1e9 / self._rate)
