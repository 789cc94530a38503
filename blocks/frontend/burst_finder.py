"""Samples of a stated waveform in, its frames out."""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rxpipe import Air, Block, Span, UsageError, setting

from ..kernels.arrays import Array
from ..messages import Bursts, Samples
from ..stated import Layout, Part, require_stated
from .preamble_match import Match, PreambleMatch

_log = logging.getLogger("rxpipe")

_LISTED = 16  # frames that the summary describes
_PATIENCE = 2**22  # samples without a first frame, after which it warns
_DOUBTFUL = 0.45  # of how well the signal matches its own repetitions
_WEAKEST_PATH = 0.1  # of the strongest, for placing the FFT window


class _Found(NamedTuple):
    start: int  # by the strongest path
    origin: int  # the start that the FFT windows are placed by: early, so that all paths lie within the prefix
    offsets: Array  # [radio], roughly, in subcarrier spacings
    match: float


def _sent_again(part: Part, size: int) -> Array:
    """The samples that recur one body later, less those that hold echoes of the part before."""
    return part.start + np.arange(part.prefix // 4, part.prefix + (part.repeats - 1) * size)


class BurstFinder(Block):
    """Finds each frame of a stated waveform by its preamble, removes DC and carrier offset, and takes the FFTs."""

    threshold: float | None = setting(
        None,
        "The share of each preamble symbol's energy that must match. Unset, more than noise does.",
        above=0,
        most=1,
    )
    carrier_range: float = setting(0.5, "The largest carrier offset, in subcarrier spacings.", least=0, most=16)

    inputs = {"samples": Samples}
    outputs = {"bursts": Bursts}

    def check(self, air: Air) -> None:
        require_stated(air)
        if all(part.prefix == 0 and part.repeats == 1 for part in Layout(air).parts):
            raise UsageError(
                "It measures the carrier offset on samples that are sent twice, and this waveform has none. "
                "Set air.cyclic_prefix, or repeats in air.known_symbols."
            )

    def can_restart(self, air: Air) -> bool:
        """Frames are numbered from the first one found."""
        return False

    def prepare(self) -> None:
        self._layout = layout = Layout(self.air)
        self._match = match = PreambleMatch(layout, self.air.radios, self.carrier_range)
        self._thresholds = np.full(len(layout.preamble), self.threshold) if self.threshold else match.thresholds
        self._behind = match.spread + 2 * layout.guard  # a frame's windows may begin this far before its best match
        # A repeated body also matches one body early, so a match counts only if no better one follows soon.
        room = self.air.frame_length - match.length - self._behind
        self._ahead = max(min(match.longest, room), layout.size + layout.guard)
        self._stride = 1 << (4 * (match.length + self._ahead + self._behind)).bit_length()
        self._repeated = np.concatenate([_sent_again(part, layout.size) for part in layout.parts])

        self._next: int | None = None
        self._held: Array = np.zeros((0, self.air.channels), np.complex64)
        self._found: _Found | None = None
        self._frames = self._whole = self._seen = 0
        self._last_passed = -math.inf
        self._listed: list[dict[str, Any]] = []
        self._nearest = np.zeros(len(layout.preamble))  # the parts' shares where they came closest to a frame
        self._cut_short = ""

    def process(self, samples: Samples) -> Iterator[Bursts]:
        span, values = samples.span, samples.samples
        if values is None or samples.broken:
            self._end_stretch(samples.loss or "gap")
        if values is None:
            return
        if not np.iscomplexobj(values):
            values = values.astype(np.float32).view(np.complex64)[..., 0]
        # Samples that are no numbers count as a gap.
        edges = np.flatnonzero(np.diff(np.isfinite(values).all(axis=1), prepend=False, append=False))
        for first, end in edges.reshape(-1, 2).tolist():
            if span.first + first != self._next:
                self._end_stretch("gap")
                self._begin_stretch(span.first + first)
            self._held, self._next = np.concatenate([self._held, values[first:end]]), span.first + end
            yield from self._take_frames(span)
        if not self._frames and self._seen < _PATIENCE <= self._seen + span.count:
            _log.warning("No frame found so far. %s", self._why_none())
        self._seen += span.count

    def finish(self) -> None:
        self._end_stretch("end")
        if not self._whole and not self.setup.stopping.is_set():
            raise UsageError(f"No frame found in {self._seen:,} samples. {self._why_none()}")

    def report(self) -> dict[str, Any]:
        return {"bursts": {"found": self._frames, "first": self._listed}}

    def _begin_stretch(self, first: int) -> None:
        """Silence goes in front, so that a preamble whose start is missing is known as such and not matched late."""
        lead = self._match.longest + self._behind
        self._held = np.zeros((lead, self.air.channels), np.complex64)
        self._held_from, self._real_from, self._search_from = first - lead, first, first - self._match.longest

    def _end_stretch(self, cause: str) -> None:
        if self._next is None:
            return
        end, self._next = self._next, None
        if not self._found and not self._enough():
            self._held = np.pad(self._held, ((0, self._ahead + self._layout.guard), (0, 0)), "mean")
            self._search()
        if found := self._found:
            slots = sum(self._layout.starts[self._layout.slots] + self._layout.size <= end - found.origin)
            event = "input ends" if cause == "end" else "stream breaks"
            self._cut_short = (
                f"A preamble starts at sample {found.start:,}, but the {event} after {slots} of its "
                f"{self.air.block_slots} slots. Lower air.block_slots, or give a longer input without gaps."
            )
            self._drop("late" if cause == "late" else "incomplete")

    def _enough(self) -> bool:
        return self._frames >= (self.setup.frames or math.inf)

    def _take_frames(self, span: Span) -> Iterator[Bursts]:
        length, end = self.air.frame_length, self._held_from + len(self._held)
        while not self._enough():
            # Searching waits until a frame could be whole, so that tiny messages cost little.
            if not self._found and end >= self._search_from + length - self._behind:
                self._search()
            if not (found := self._found) or end < found.origin + length:
                break
            self._search_from = found.origin + length - self._match.spread
            arrival = span.part(span.first, max(found.origin + length, span.first + 1)).arrival
            if found.origin + self._layout.starts[0] < self._real_from:
                self._cut_short = "The only preamble lacks its first samples. Give an input that starts earlier."
                self._drop("incomplete")
            elif self._is_late(arrival):
                self._drop("late")
            else:
                yield Bursts(Span(self._frames, 1, arrival), self._transformed(found)[None])
                self._found, self._frames, self._whole = None, self._frames + 1, self._whole + 1
        keep = end if self._enough() else self._search_from - self._behind
        self._held, self._held_from = self._held[keep - self._held_from :], keep

    def _is_late(self, arrival: float) -> bool:
        """A receiver that is always behind still passes on a frame now and then."""
        now = time.monotonic()
        if self.setup.realtime and now - arrival > self.setup.max_delay > now - self._last_passed:
            return True
        self._last_passed = now
        return False

    def _drop(self, cause: str) -> None:
        self.setup.dropped[cause] += self.air.frame_blocks
        self._found, self._frames = None, self._frames + 1

    def _search(self) -> None:
        """Moves on through the samples in hand, up to the next preamble."""
        behind, ahead = self._behind, self._ahead
        if (lead := self._real_from - self._held_from) > 0 and len(self._held) > lead:
            self._held[:lead] = self._held[lead : lead + self._layout.size].mean(axis=0)  # or DC would make a step
        while not self._found:
            first = self._search_from - behind
            samples = self._held[first - self._held_from :][: self._stride]
            if (decidable := len(samples) - self._match.length + 1 - ahead) <= behind:
                return
            match = self._match(samples)
            shares = match.parts[:, behind:]
            margin = (shares / self._thresholds[:, None]).min(axis=0)
            if (best := shares[:, shares.sum(axis=0).argmax()]).sum() > self._nearest.sum():
                self._nearest = best
            score = np.where(margin >= 1, shares.mean(axis=0), 0)
            passed = np.flatnonzero(score)
            place = int(passed[0]) if len(passed) else len(score)
            while place < decidable - behind and (further := int(score[place : place + ahead + 1].argmax())):
                place += further
            if place < decidable - behind:
                self._found = self._timed(match, behind + place, first)
            self._search_from += min(place, decidable - behind)

    def _timed(self, match: Match, place: int, first: int) -> _Found:
        guard, spread = self._layout.guard, self._match.spread
        earliest = place - spread + 1 - guard
        paths = match.paths[..., earliest : place + guard + 1].sum(axis=0)
        offsets = paths[..., guard : guard + spread].sum(axis=-1).argmax(axis=0)
        profile = paths[offsets, np.arange(self.air.radios)].sum(axis=0)
        strongest = int(profile.argmax())
        strong = np.maximum(profile - _WEAKEST_PATH * profile[strongest], 0)
        # Of the placings that hold the most within the prefix, the middle one leaves room on both sides.
        held = np.convolve(strong, np.ones(guard + 1))
        best = np.flatnonzero(held >= held.max() * (1 - 1e-6))
        origin = max(int(best[len(best) // 2]) - guard, -guard)
        share = min(float(match.parts[:, place].min()), 1.0)
        return _Found(first + earliest + strongest, first + earliest + origin, self._match.offsets[offsets], share)

    def _transformed(self, found: _Found) -> Array:
        """[symbol, used bin, channel]"""
        air, layout = self.air, self._layout
        frame = self._held[found.origin - self._held_from :][: air.frame_length].astype(complex)
        windows = layout.starts[:, None] + np.arange(layout.size)
        symbols = frame[windows]
        dc = symbols.mean(axis=(0, 1))
        frame -= dc

        early = self._repeated + found.start - found.origin
        early = early[(early >= max(self._real_from - found.origin, 0)) & (early + layout.size < len(frame))]
        power = np.mean(abs(frame) ** 2, axis=0)
        turns = (frame[early + layout.size] * frame[early].conj()).sum(axis=0) / np.where(power > 0, power, 1)
        turns = turns.reshape(air.radios, -1).mean(axis=1)
        if not self._whole and found.match < _DOUBTFUL * abs(turns).max() / max(len(early), 1):
            _log.warning(
                "The preamble at sample %d matches by only %.2f, though the signal is clean. Check air.known_symbols, "
                "air.used_bins, and the input's order of I and Q.",
                found.start,
                found.match,
            )
        fraction = np.angle(turns) / (2 * np.pi)
        offsets = fraction + np.round(found.offsets - fraction)

        if 0 not in layout.bins:  # or the mean holds data
            symbols -= dc
        symbols *= np.exp(-2j * np.pi / layout.size * windows[..., None] * offsets).repeat(air.antennas, axis=-1)
        if len(self._listed) < _LISTED:
            self._listed.append(
                {
                    "frame": self._frames,
                    "start": found.start,
                    "match": found.match,
                    "carrier_offset_hz": (offsets * air.stream_rate / layout.size).tolist(),
                    "dc_db": 10 * math.log10(max(np.sum(abs(dc) ** 2) / power.sum(), 1e-20)),
                }
            )
        return np.fft.fft(symbols, axis=1, norm="ortho")[:, layout.bins].astype(np.complex64)

    def _why_none(self) -> str:
        if self._cut_short:
            return self._cut_short
        if not self._nearest.any():
            return (
                f"The input is constant, or has no unbroken stretch as long as a frame ({self.air.frame_length:,} "
                "samples). Check the recording or the radio."
            )
        shares, needed = (", ".join(f"{share:.2f}" for share in each) for each in (self._nearest, self._thresholds))
        if (self._nearest >= self._thresholds).any():
            return (
                f"Only part of the preamble is there: its symbols match by {shares}, and need {needed}. Every user "
                "must send. Check air.users and air.known_symbols, or for a weak user lower burst-finder.threshold."
            )
        return (
            f"At best the preamble's symbols match by {shares}, and they need {needed}. Check air.known_symbols, "
            "air.used_bins and air.fft_size, and the input's sample rate and order of I and Q. For a large carrier "
            "offset raise burst-finder.carrier_range, and for a weak signal lower burst-finder.threshold."
        )
