"""Samples in time in, slots out."""

import bisect
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rxpipe import Air, Block, Span, UsageError, setting
from rxpipe.message import FOREVER

from ..absence import all_finite, flags, not_finite, stretches, zeroed
from ..kernels import demodulate
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Samples, Slots
from ..ofdm import PREAMBLE_SYMBOLS, frame_start, preamble_length, subcarrier_bins
from .screen import CLIPPED_DOC, CLIPPED_SHARE, Screen, spread_rows
from .sync.backlog import Backlog
from .sync.clocks import Clocks
from .sync.dc import DcEstimate
from .sync.findings import offsets_found
from .sync.lock import Locker
from .sync.outages import Outages
from .sync.search import find_repetition

_log = logging.getLogger("rxpipe")

_SEARCH_SYMBOLS = 8  # starts tried at a time
_STALE = 0.8  # of the allowed delay; an older frame would not get past the framer
_MOST_WARNINGS = 5
_ADVICE = (
    "Check that the users send rxpipe's preamble, and that air.fft_size, air.subcarriers and the sample rate are "
    "theirs. If the stream has no preamble and starts on frame 0, set air.preamble=false. Bare samples must be "
    "complex, of the type declared, and from air.radios × air.antennas antennas. The users' carriers must be within "
    "4 % of a subcarrier of each other."
)
_ADVICE_ON_PERIOD = (
    " If this happens in every period, check air.period_frames, air.cyclic_prefix, air.block_slots, air.fft_size and "
    "a raw file's number of antennas."
)


class Ofdm(Block):
    """Finds the frames, takes out each radio's DC, carrier offset and timing, and makes slots by FFT."""

    advance: int | None = setting(
        None,
        "Samples by which the FFT window starts early. Unset, 40 % of the prefix, or 25 % with no preamble.",
        least=0,
    )
    remove_dc: bool = setting(True, "Subtract each antenna's mean, once it stands out from the signal.")
    correct_users: bool = setting(True, "Tell the detector each user's remaining carrier offset and delay.")
    clipped_share: float = setting(CLIPPED_SHARE, CLIPPED_DOC, above=0, most=1)

    inputs = {"samples": Samples}
    outputs = {"slots": Slots}
    worker = "front end"

    def check(self, air: Air) -> None:
        if air.fft_size is None:
            raise UsageError("The OFDM front end takes samples in time. Set air.fft_size and air.cyclic_prefix.")
        if (self.advance or 0) > min(air.prefixes):
            raise UsageError(f"advance ({self.advance}) reaches beyond the prefix. Give {min(air.prefixes)} or less.")
        if air.preamble and air.subcarriers < 3 * air.users:
            raise UsageError(
                f"The preamble takes 3 subcarriers for each user, {3 * air.users} in all, but air.subcarriers is "
                f"{air.subcarriers}. Raise it, or lower air.users."
            )

    def can_restart(self, air: Air) -> bool:
        """Behind a preamble, frames are numbered from the first one found."""
        return not air.preamble

    def prepare(self) -> None:
        air, self._size = self.air, self.air.fft_size or 0
        load_kernels(demodulate.KERNELS)
        self._demodulator = demodulate.Demodulator(self._size, subcarrier_bins(air), air.radios, air.antennas)
        self._locker, self._dc = Locker(air, self._demodulator), DcEstimate(air)
        usual = round(min(air.prefixes) * (0.4 if air.preamble else 0.25))
        self._advance = usual if self.advance is None else self.advance
        self._symbols = np.cumsum(air.prefixes) + self._size * np.arange(air.block_slots)  # their starts in a frame
        rows = spread_rows(air.block_slots, self._size) + (self._symbols - air.prefixes[0])[:, None]
        self._screen = Screen(self.setup, rows, 0, self.clipped_share)
        rows = spread_rows(PREAMBLE_SYMBOLS, self._size) + self._size * np.arange(PREAMBLE_SYMBOLS)[:, None]
        self._preamble_screen = Screen(self.setup, rows, 0, self.clipped_share)
        self._outages, self._untimed = Outages(air), flags(air, ())
        self._period = (air.preamble and air.period_frames) or FOREVER
        self._clocks, self._locked = Clocks(air), not air.preamble
        self._backlog, self._started = Backlog(0), False
        self._frame, self._end_frame = 0, FOREVER  # the next to give, and where the run ends
        self._checked = -1  # the last frame whose preamble has been dealt with
        self._search_from = self._searching_since = self._had_until = 0
        self._loss, self._turns, self._turns_batch = "gap", np.zeros(0), -1
        self._starts: list[int] = []  # the first lock's sample
        self._locks = self._warnings = 0
        self._last_passed = -math.inf

    def process(self, samples: Samples) -> Iterator[Slots]:
        span = self._span = samples.span
        if not self._started:
            self._begin(span.first)
        elif samples.broken and self._locked:
            self._unlock(span.first, "The input lost an unknown number of samples")
        if samples.samples is None or samples.broken or span.first != self._backlog.end:
            if self._backlog.end > self._backlog.first:
                self._had_until = self._backlog.end
            self._backlog, self._loss = Backlog(span.first if samples.samples is not None else span.end), samples.loss
        if samples.samples is not None:
            self._backlog.add(samples.samples)
            self._outages.add(span, samples.absent)
        while (
            self._frame < self._end_frame and (step := self._follow() if self._locked else self._search()) is not None
        ):
            yield from step
        needed = self._reach(self._frame)[0] if self._locked else self._search_from
        self._backlog.forget_before(
            needed - preamble_length(self.air) - 2 * self._size if self._frame < self._end_frame else span.end
        )
        self._outages.forget_before(self._backlog.first)

    def finish(self) -> None:
        air = self.air
        if air.preamble and not self._locks and not self.setup.stopping.is_set():
            raise UsageError(f"No frame was found in {self._backlog.end - self._searching_since:,} samples. {_ADVICE}")
        if self._frame >= self._end_frame:
            return
        if not self._locked and self._locks:
            frames = (self._backlog.end - self._searching_since) // air.frame_length
            self.setup.dropped["gap"] += min(frames, self._end_frame - self._frame) * air.frame_blocks
        elif self._locked and self._backlog.end - self._reach(self._frame)[0] >= air.frame_length // 2:
            self.setup.dropped["incomplete"] += air.frame_blocks

    def report(self) -> dict[str, Any]:
        found = offsets_found(self.air, self._clocks if self._locks else None, self._dc.offsets)
        return {"synchronisation": {"start_sample": next(iter(self._starts), None), "locks": self._locks, **found}}

    def _begin(self, sample: int) -> None:
        self._started, self._backlog = True, Backlog(sample)
        self._search_from = self._searching_since = sample
        self._frame = 0 if self.air.preamble else sample // self.air.frame_length
        self._end_frame = self._frame + (self.setup.frames or FOREVER)

    def _warn(self, text: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            _log.warning("%s%s", text, " Further ones are not shown." * (self._warnings == _MOST_WARNINGS))

    def _unlock(self, sample: int, cause: str, advice: str = "") -> None:
        if self._period == FOREVER:
            raise UsageError(
                f"{cause} at sample {sample:,}, and no later preamble marks the frames. Set air.preamble and "
                "air.period_frames at both ends, or send sample numbers or time tags with the stream."
            )
        self._warn(f"{cause} at sample {sample:,}. Frames are dropped until the next preamble is found.{advice}")
        self._locked, self._search_from, self._searching_since = False, sample, sample

    def _search(self) -> list[Slots] | None:
        """One step of it. None if that needs more samples."""
        air, backlog, hop = self.air, self._backlog, _SEARCH_SYMBOLS * self._size
        first = self._search_from = max(self._search_from, backlog.first)
        end = first + hop + self._size + preamble_length(air)
        if end > backlog.end:
            return None
        self._search_from += hop
        patience = max(air.stream_rate, 0 if self._period == FOREVER else 3 * frame_start(air, self._period))
        if first - self._searching_since <= patience < self._search_from - self._searching_since:
            self._warn(f"No frame has been found in {patience / air.stream_rate:.3g} s of stream. {_ADVICE}")
        found = find_repetition(air, backlog.stretch(first, end))
        if found is None or found.start >= hop:  # a later step sees both sides of that peak
            return []
        start, frame = first + found.start, self._frame_at(first + found.start)
        absent = self._absent_from_preamble(start, start + preamble_length(air))
        clocks = self._locker.acquire(start, self._preamble_time(frame), backlog, self._dc.learnt, absent)
        if clocks is None:
            return []
        if not self._locks and (doubt := self._locker.doubt(clocks, self._preamble_time(frame), backlog)):
            self._warn(doubt)
        self._starts = self._starts or [start + round(clocks.delays[clocks.known].min())]
        self._clocks, self._locked, self._checked, self._turns_batch = clocks, True, frame, -1
        self._locks += 1
        self._await_timing(absent)
        if (deaf := ~clocks.heard & ~absent).any():
            self._warn_of_deaf(deaf)
        return self._lose(frame, "gap")

    def _absent_from_preamble(self, first: int, end: int) -> Array:
        samples = self._backlog.stretch(first, end)
        return np.asarray(self._preamble_screen.bad(samples, self._frame, 1, self._outages.during(first, end))[0])

    def _await_timing(self, absent: Array) -> None:
        """A radio that has missed every preamble so far stays out until the next, if there is one."""
        self._untimed = absent & ~self._clocks.known & (self._period != FOREVER)

    def _frame_at(self, sample: int) -> int:
        """The frame behind a preamble that was found here: the nearest that is not yet past."""
        if not self._locks:
            return 0
        length = self._preamble_time(self._period)
        nearest = (sample - self._clocks.origin + length // 2) // length
        return max(nearest, -(-self._frame // self._period)) * self._period

    def _preamble_time(self, frame: int) -> int:
        return frame_start(self.air, frame) - preamble_length(self.air)

    def _reach(self, frame: int) -> tuple[int, int]:
        """The samples that a frame's windows lie in."""
        start = frame_start(self.air, frame)
        (least, most), (later_least, later_most) = map(self._clocks.delay_range, (start, start + self.air.frame_length))
        start += self._clocks.origin - self._advance
        return start + min(least, later_least) + self.air.prefixes[0], start + max(
            most, later_most
        ) + self.air.frame_length

    def _follow(self) -> list[Slots] | None:
        """The next preamble, or the next frames. None if that needs more samples."""
        backlog, frame = self._backlog, self._frame
        if self.air.preamble and frame % self._period == 0 and frame > self._checked:
            return self._check_preamble()
        first, end = self._reach(frame)
        if first < backlog.first:
            return self._skip_gap()
        if end > backlog.end:
            return None
        most = min(self.air.batch_end(frame), (frame // self._period + 1) * self._period, self._end_frame)
        stop, piece_end = frame + 1, backlog.piece_end(first)
        while stop < most and (further := self._reach(stop)[1]) <= piece_end:
            stop, end = stop + 1, further
        return self._lose(stop, "late") if self._is_late(end) else self._slots(stop, first, end)

    def _check_preamble(self) -> list[Slots] | None:
        moment, heard = self._preamble_time(self._frame), self._clocks.heard
        first, end = self._locker.reach(self._clocks, moment)
        if first >= self._backlog.first:
            if end > self._backlog.end:
                return None
            absent = self._absent_from_preamble(first, end)
            if not self._locker.check(self._clocks, moment, self._backlog, self._dc.learnt, absent):
                cause = "The preamble is missing or has moved, so the frames since the last one may be wrong,"
                self._unlock(first - preamble_length(self.air), cause, _ADVICE_ON_PERIOD)
                return []
            self._await_timing(absent)
            if (deaf := heard & ~self._clocks.heard & ~absent).any():
                self._warn_of_deaf(deaf)
        self._checked = self._frame
        return []

    def _warn_of_deaf(self, radios: Array) -> None:
        self._warn(
            f"Radio {', '.join(map(str, np.flatnonzero(radios)))} does not hear the preamble within half a symbol of "
            "the others, so its offsets are not followed. Check its antennas, and that all radios start together."
        )

    def _skip_gap(self) -> list[Slots]:
        """Loses the frames that begin before the backlog does."""
        resumed, frames = self._backlog.first, range(self._frame, self._end_frame)
        frames = frames[: (resumed - self._reach(self._frame)[0]) // self.air.frame_length * 2 + 2]
        stop = frames.start + bisect.bisect_left(frames, resumed, key=lambda frame: self._reach(frame)[0])
        if self._loss == "late":
            return self._lose(stop, "late")
        begun = self._reach(self._frame)[0] < self._had_until
        ended = self._reach(stop - 1)[1] > resumed
        lost = self._lose(self._frame + begun, "incomplete")
        return [*lost, *self._lose(stop - ended, "gap"), *self._lose(stop, "incomplete")]

    def _is_late(self, end: int) -> bool:
        if not self.setup.realtime:
            return False
        now, allowed = time.monotonic(), self.setup.max_delay
        # A receiver that is always behind must still deliver something.
        if now - self._arrival(end) > _STALE * allowed and now - self._last_passed < allowed:
            return True
        self._last_passed = now
        return False

    def _arrival(self, end: int) -> float:
        return self._span.arrival - (self._span.end - end) * self._span.spacing

    def _lose(self, stop: int, loss: str) -> list[Slots]:
        first, self._frame = self._frame, max(self._frame, min(stop, self._end_frame))
        span = Span(first, self._frame - first, self._span.arrival)
        return [Slots(span.in_slots(self.air.block_slots), None, loss)] if span.count else []

    def _slots(self, stop: int, first: int, end: int) -> list[Slots]:
        air, frame, self._frame = self.air, self._frame, stop
        times = (frame_start(air, frame) + air.frame_length * np.arange(stop - frame)[:, None] + self._symbols).ravel()
        windows = self._clocks.windows(times, self._advance)
        windows = windows._replace(starts=windows.starts + (self._clocks.origin - first))
        samples = self._backlog.stretch(first, end)
        bad = np.concatenate([self._bad_in(each, samples, first) for each in range(frame, stop)])
        # What is learnt changes on a batch's edge only, so that the messages' sizes change nothing.
        if self._turns_batch != (batch := frame // air.batch_frames):
            self._turns_batch, self._turns = batch, self._clocks.user_turns()
            if self.remove_dc and not self._dc.count:
                sums = self._demodulator(samples, windows, self._dc.offsets)[1]
                self._dc.add(self._sums_without(sums, bad)[: air.block_slots])
            self._dc.update()
        values, sums = self._demodulator(samples, windows, self._dc.offsets)
        if not all_finite(sums):
            bad |= not_finite(self.setup, frame, sums.reshape(len(bad), air.block_slots, -1))
        if self.remove_dc:
            self._dc.add(self._sums_without(sums, bad))
        span = Span(frame, stop - frame, self._arrival(end), self._span.spacing * air.frame_length)
        turns = self._turns if self.correct_users and self._turns.any() else None
        if not bad.any():
            return [Slots(span.in_slots(air.block_slots), values, user_turns=turns)]
        by_frame = values.reshape(len(bad), air.block_slots, *values.shape[1:])
        return [
            Slots(
                part.in_slots(air.block_slots),
                zeroed(air, by_frame[rows], absent).reshape(-1, *values.shape[1:]),
                user_turns=turns,
                absent=absent,
            )
            for part, rows, absent in stretches(span, bad)
        ]

    def _bad_in(self, frame: int, samples: Array, first: int) -> Array:
        """bool [1, radio]. Clipping shows only here, before the FFT."""
        start, end = self._reach(frame)
        return self._screen.bad(samples[start - first :], frame, 1, self._outages.during(start, end) | self._untimed)

    def _sums_without(self, sums: Array, bad: Array) -> Array:
        if not bad.any():
            return sums
        return np.where(bad.repeat(self.air.block_slots, axis=0).repeat(self.air.antennas, axis=1), np.nan, sums)
