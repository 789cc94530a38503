"""Joins the streams of several radios into one, by their samples' numbers or times. It knows no transport."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Span, UsageError
from rxpipe.errors import RunError

from ..kernels.arrays import Array, aligned
from ..messages import Samples
from .deadline import Deadline
from .held_stream import Piece, Stream

_log = logging.getLogger("rxpipe")

Alignment = Literal["auto", "index", "time"]

_HELD_BYTES = 2**27  # over all streams
_MOST_PIECES = 2**14  # of one stream, since each costs memory however short it is
_MOST_SKEW_SECONDS = 60  # radios that start further apart are taken to have no common clock
_MOST_INDEX_SKEW_SECONDS = 1
_FAR_SECONDS = 1  # of stream; one radio alone does not easily lead the others over a longer gap
_MOST_POSITION = 2**56
_GAPS_NAMED = 5


class Aligner:
    """`add` each stream's samples as they come, and `take` them joined. A radio that lacks a stretch, or has not
    sent it by the `deadline`, is absent from it. Without a deadline every stream is waited for.

    Every stream has the same type and number of channels, and their channels are joined in order. Memory is
    bounded: a caller that can hold a stream back reads it only while it `has_room`, and one that cannot is `live`,
    so that the oldest samples make way and leave a gap.

    By index, every stream's sample 0 is the same moment. By time, sample 0 is that of the stream that began first.
    "auto" goes by time if the first samples of every stream have one. Either way, a time that is later than the
    count makes it is a gap. `rate` turns times into samples, and may be set once the input has stated it.

    `numbered` streams are slots laid end to end, under the numbers that choose their pilots. When they start anew
    the joined stream goes on with its next frame, and its spans have a `shift`.
    """

    def __init__(
        self,
        names: Sequence[str],
        air: Air,
        by: Alignment = "auto",
        live: bool = False,
        held_bytes: int = _HELD_BYTES,
        deadline: Deadline | None = None,
        numbered: bool = False,
    ) -> None:
        self._frame = air.block_slots * air.subcarriers if numbered else air.frame_length
        self.rate = self._frame / air.frame_seconds if numbered else air.stream_rate
        self._streams = [Stream(name) for name in names]
        self._by, self._live = by if len(names) > 1 else "index", live
        self._deadline, self._numbered = deadline or Deadline(math.inf, math.inf, live), numbered
        self._streams_a_radio = max(len(names) // air.radios, 1)
        self._room = held_bytes // len(names)
        self._stretch = air.batch_frames * self._frame
        self._shift: int | None = None  # the offset of streams that are aligned by index; None before the first
        self._origin: tuple[int, int] | None = None  # a joined position and its time, if they are aligned by time
        self._end = 0
        self._broken = False
        self._waiting_since = self._due = math.inf
        self._counts = {"gaps": 0, "missing_samples": 0, "breaks": 0}

    def add(
        self, stream: int, samples: Array, skipped: int | None = 0, time_ns: int | None = None, arrival: float = 0.0
    ) -> None:
        """Takes samples [sample, channel], or with a last axis of I and Q. They are kept, so do not reuse the array.

        `skipped` samples are known to be missing in front of them, or the stream starts at that index. None stands
        for an unknown number, as after an overflow. `time_ns` is the time of the first sample.
        """
        own = self._streams[stream]
        first = self._place(own, skipped, time_ns)
        if first > _MOST_POSITION and not self._numbered:
            raise RunError(f"The stream of {own.name} jumps to sample {first:,}. Check the sender's count and clock.")
        if own.next is not None and first > own.next:
            self._count_gap(own, first - own.next)
        own.next, own.heard_at = first + len(samples), time.monotonic()
        own.silent = False
        if time_ns is not None:
            own.stamp = first, time_ns
        if len(samples) and (own.stamp or self._by != "time"):
            own.pieces.append(Piece(own.run, first, samples, arrival or own.heard_at, own.stamp))
            own.held_bytes += samples.nbytes
        elif len(samples) and not own.warned:
            own.warned = True
            _log.warning("The samples of %s have no time yet, and are discarded until they do.", own.name)
        while self._live and len(own.pieces) > 1 and not self.has_room(stream):
            own.pop()

    def restart(self, stream: int) -> None:
        """The sender counts anew. It is absent until its place is known again, or the others start anew too."""
        self._restart(self._streams[stream])

    def leave(self, stream: int) -> None:
        """It is not waited for until it sends again."""
        self._streams[stream].silent = True

    def is_silent(self, stream: int) -> bool:
        return self._streams[stream].silent

    def has_room(self, stream: int) -> bool:
        own = self._streams[stream]
        return own.held_bytes < self._room and len(own.pieces) < _MOST_PIECES

    def lacking(self) -> list[int]:
        """After `take`, the streams of which nothing is held."""
        return [number for number, stream in enumerate(self._streams) if not stream.pieces]

    def seconds_to_deadline(self) -> float:
        """After `take`, how long it will give nothing unless samples are added."""
        return max(self._due - time.monotonic(), 0)

    def take(self, busy: Collection[int] = ()) -> Iterator[Samples]:
        """Fresh, aligned arrays, none of which crosses a multiple of a batch of frames.

        The `busy` streams may have more that the caller has not yet read. The caller need not take everything.
        """
        streams = self._streams
        while True:
            self._due = math.inf
            for stream in streams:
                if stream.pieces and not stream.ready:
                    self._try_to_place(stream)
                stream.drop_before(self._end)
            ready = [stream for stream in streams if stream.ready]
            holding = ready or [stream for stream in streams if stream.pieces]
            if not holding:
                self._waiting_since = math.inf
                return
            if len(holding) < len(streams) and self._must_wait(holding, busy):
                return
            if not ready:
                self._line_up(holding)
            elif message := self._next_stretch(ready):
                self._due = 0
                yield message

    def report(self) -> dict[str, Any]:
        """Gaps and their samples, summed over the streams, breaks of unknown length, and each stream's outages."""
        outages = [stream.outages for stream in self._streams]
        return self._counts | ({"outages": outages} if any(outages) else {})

    def _must_wait(self, holding: list[Stream], busy: Collection[int]) -> bool:
        now, deadline, first = time.monotonic(), self._deadline, holding[0]
        self._waiting_since = min(self._waiting_since, now)
        arrival = min(stream.pieces[0].arrival for stream in holding)
        if first.ready:
            leaps = min(stream.head for stream in holding) - self._end > _FAR_SECONDS * self.rate
            leaps &= any(stream.used_until for stream in self._streams)
        else:
            leaps = self._shift is not None
        dues = []
        for number, stream in enumerate(self._streams):
            if stream.pieces:
                continue
            if leaps and stream.placed is not None and not stream.silent:
                # Whoever is left behind now cannot come back, so a hiccup must not be enough.
                due = self._waiting_since + max(deadline.patience, deadline.seconds)
            elif stream.silent:
                continue
            else:
                due = deadline.due(arrival, max(self._waiting_since, stream.heard_at), number in busy)
            if due > now:
                dues.append(due)
            elif now - stream.heard_at >= deadline.seconds:
                stream.silent = True
        self._due = min(dues, default=math.inf)
        return bool(dues)

    def _next_stretch(self, ready: list[Stream]) -> Samples | None:
        position = min(stream.head for stream in ready)
        end, present = position - position % self._stretch + self._stretch, set()
        if any(not (stream.pieces or stream.silent) for stream in self._streams):  # it may be in time for the next
            end = min(end, *(stream.pieces[0].end + stream.offset for stream in ready))
        for number, stream in enumerate(self._streams):
            if not stream.ready:
                continue
            if stream.head == position:
                end = stream.unbroken_end(end - stream.offset) + stream.offset
                present.add(number)
            else:
                end = min(end, stream.head)
        self._end, self._waiting_since = end, math.inf
        for number, stream in enumerate(self._streams):
            if number in present:
                stream.absent, stream.used_until = False, end
            else:
                self._note_absence(stream)
        each = self._streams_a_radio
        absent = sorted({number // each for number in range(len(self._streams)) if number not in present})
        used = [number for number in sorted(present) if number // each not in absent]
        message = self._joined(position, end, used, tuple(absent)) if used else None
        for stream in ready:
            stream.drop_before(end)
        return message

    def _note_absence(self, stream: Stream) -> None:
        stream.outages += not stream.absent
        stream.absent = True
        if stream.pieces and not stream.ready:
            why = "has no known place beside the others"
            while len(stream.pieces) > 1 and not self.has_room(self._streams.index(stream)):
                stream.pop()
        elif stream.pieces:
            why = "has a gap"
        else:
            why = "has not started" if stream.heard_at == -math.inf else "is late or has stopped"
        if not stream.named:
            stream.named = True
            _log.warning("The stream of %s %s. The others go on, and it rejoins when it can.", stream.name, why)

    def _try_to_place(self, own: Stream) -> None:
        """For a stream that begins, or begins anew, after the others were lined up."""
        if self._shift is None:
            return
        while own.pieces[0].run < own.pieces[-1].run and own.absent:
            own.pop()
        head = own.pieces[0]
        if self._origin:
            if not (stamp := own.pieces[-1].stamp) or own.pieces[-1].run != head.run:
                return
            offset = self._origin[0] + self._samples_in(stamp[1] - self._origin[1]) - stamp[0]
            # A clock that was set anew is either far off, or behind what the stream has already given.
            known = abs(head.first + offset - self._end) < _MOST_SKEW_SECONDS * self.rate
            known &= not own.used_until or head.first + offset >= own.used_until
        elif own.placed is None and own.missed_run is None:
            offset, known = self._shift, head.run == 0 and (self._by == "index" or not head.stamp)
        elif own.missed_run is not None:
            offset, known = self._shift, self._numbered and head.run > own.missed_run
        else:
            # Its numbers are those of the others only if these go on, rather than start anew as well.
            since = own.restarted_at + self._deadline.seconds
            offset = self._shift
            known = self._numbered and any(each.run == each.placed and each.heard_at > since for each in self._streams)
            known &= not self._live or own.pieces[-1].end + offset + self._deadline.seconds * self.rate > self._end
        if known:
            own.placed, own.offset, own.missed_run = head.run, offset, None

    def _place(self, own: Stream, skipped: int | None, time_ns: int | None) -> int:
        if own.next is None:
            return skipped or 0
        counted = own.next + (skipped or 0)
        if time_ns is not None and own.stamp:
            timed = own.stamp[0] + self._samples_in(time_ns - own.stamp[1])
            if timed >= counted:
                return timed
            _log.warning("The clock of %s went back by %d samples.", own.name, counted - timed)
        elif skipped is not None:
            return counted
        self._restart(own)
        return 0

    def _restart(self, own: Stream) -> None:
        if own.next is not None:
            own.run, own.next, own.stamp = own.run + 1, None, None
            own.restarted_at = time.monotonic()

    def _samples_in(self, nanoseconds: int) -> int:
        return round(nanoseconds * self.rate / 1e9)

    def _count_gap(self, own: Stream, missing: int) -> None:
        self._counts["gaps"] += 1
        self._counts["missing_samples"] += missing
        if self._counts["gaps"] <= _GAPS_NAMED and not self._numbered:
            own.named = True
            last = " Any more gaps are only counted." * (self._counts["gaps"] == _GAPS_NAMED)
            _log.warning("%d samples of %s are missing, from sample %d on.%s", missing, own.name, own.next, last)

    def _line_up(self, streams: list[Stream]) -> None:
        """Starts the joined stream from these, or starts it anew."""
        heads = [stream.pieces[0] for stream in streams]
        by_time = self._by != "index" and any(head.stamp for head in heads)
        offsets = self._offsets_by_time(streams) if by_time else [0] * len(heads)
        if not any(offsets):
            self._warn_of_distant_starts(streams)
        shift = -min(offsets)
        if self._shift is not None:
            first = min(head.first + offset for head, offset in zip(heads, offsets, strict=True))
            shift = shift_after(self._end, first, self._frame) if self._numbered else self._end - first
            self._broken = True
            self._counts["breaks"] += 1
        self._shift, self._origin = shift, None
        for stream in self._streams:
            if stream.placed is not None:
                stream.placed, stream.missed_run = None, stream.placed
        for stream, head, offset in zip(streams, heads, offsets, strict=True):
            stream.placed, stream.offset, stream.missed_run = head.run, offset + shift, None
            if by_time and head.stamp:
                self._origin = head.stamp[0] + stream.offset, head.stamp[1]

    def _warn_of_distant_starts(self, streams: list[Stream]) -> None:
        firsts = [stream.pieces[0].first for stream in streams]
        if (seconds := (max(firsts) - min(firsts)) / self.rate) > _MOST_INDEX_SKEW_SECONDS:
            ahead, behind = (streams[firsts.index(pick(firsts))] for pick in (max, min))
            ahead.named = True
            _log.warning(
                "By their indices, %s is %.1f s ahead of %s, and takes no part until they meet. Senders that "
                "did not start together must be aligned by time.",
                *(ahead.name, seconds, behind.name),
            )

    def _offsets_by_time(self, streams: list[Stream]) -> list[int]:
        stamps = {stream.name: stamp for stream in streams if (stamp := stream.pieces[0].stamp)}
        if untimed := [stream.name for stream in streams if stream.name not in stamps]:
            raise UsageError(
                f"The first samples of {next(iter(stamps))} have a time, but those of {untimed[0]} have none. "
                "Add --set source.align=time to wait for one, or --set source.align=index if the radios start together."
            )
        zeros = {name: moment - round(position / self.rate * 1e9) for name, (position, moment) in stamps.items()}
        early, late = min(zeros, key=zeros.__getitem__), max(zeros, key=zeros.__getitem__)
        if (skew := (zeros[late] - zeros[early]) / 1e9) > _MOST_SKEW_SECONDS:
            raise UsageError(
                f"By their clocks, {late} began {skew:,.0f} s after {early}. Set the radios' clocks from one "
                "pulse, or add --set source.align=index if they start together."
            )
        _log.info("The radios are aligned by time. The last began %.6f s after the first.", skew)
        return [self._samples_in(moment - stamps[early][1]) - position for position, moment in stamps.values()]

    def _joined(self, first: int, end: int, used: list[int], absent: tuple[int, ...]) -> Samples:
        model, count, arrival = self._streams[used[0]].pieces[0].samples, end - first, 0.0
        joined = aligned((count, len(self._streams) * model.shape[1], *model.shape[2:]), model.dtype)
        if absent:
            joined.fill(0)
        columns = _as_rows(joined, model[0].nbytes)
        for number in used:
            done = 0
            for piece in self._streams[number].pieces:
                part = piece.samples[: count - done]
                columns[done : done + len(part), number] = _as_rows(part, model[0].nbytes)[:, 0]
                done, arrival = done + len(part), max(arrival, piece.arrival)
                if done == count:
                    break
        broken, self._broken = self._broken, False
        shift = (self._shift or 0) // self._frame if self._numbered else 0
        return Samples(Span(first, count, arrival, shift=shift), joined, broken=broken, absent=absent)


def shift_after(end: int, first: int, frame: int) -> int:
    """The whole frames to add to a stream that starts anew at `first`, so that it follows one that reached `end`."""
    return (-(-end // frame) - first // frame) * frame


def _as_rows(samples: Array, size: int) -> Array:
    """One element for all of a stream's channels, which NumPy copies much faster than a few numbers."""
    return np.ascontiguousarray(samples).reshape(len(samples), -1).view(f"V{size}")
