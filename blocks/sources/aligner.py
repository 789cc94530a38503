"""Joins the streams of several radios into one, by their samples' numbers or times. It knows no transport."""

import dataclasses
import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Span, UsageError
from rxpipe.errors import RunError

from ..kernels.arrays import Array, aligned
from ..messages import Samples

_log = logging.getLogger("rxpipe")

Alignment = Literal["auto", "index", "time"]

_HELD_BYTES = 2**27  # over all streams
_MOST_PIECES = 2**14  # of one stream, since each costs memory however short it is
_MOST_SKEW_SECONDS = 60  # radios that start further apart are taken to have no common clock
_MOST_INDEX_SKEW_SECONDS = 1
_MOST_POSITION = 2**56
_GAPS_NAMED = 5


@dataclasses.dataclass
class _Piece:
    run: int  # how often the stream had started anew
    first: int  # counted from the start of that run
    samples: Array
    arrival: float
    stamp: tuple[int, int] | None  # the run's latest known position and its time in nanoseconds

    @property
    def end(self) -> int:
        return self.first + len(self.samples)


@dataclasses.dataclass
class _Stream:
    name: str
    pieces: deque[_Piece] = dataclasses.field(default_factory=deque)
    held_bytes: int = 0
    run: int = 0
    next: int | None = None  # the position after the last sample of this run
    stamp: tuple[int, int] | None = None
    offset: int = 0  # from its positions to those of the joined stream
    warned: bool = False  # that its samples have no time
    unmatched_bytes: int = 0  # discarded while waiting for this stream to start anew as another has

    def drop_before(self, position: int, run: int) -> None:
        while self.pieces and (piece := self.pieces[0]).run == run and piece.first < position:
            if piece.end <= position:
                self.pop()
            else:
                self.held_bytes -= piece.samples[: position - piece.first].nbytes
                piece.first, piece.samples = position, piece.samples[position - piece.first :]

    def pop(self) -> int:
        size = self.pieces.popleft().samples.nbytes
        self.held_bytes -= size
        return size

    def unbroken_end(self, limit: int) -> int:
        """Where the samples that follow on from the first one end, or `limit`."""
        run, end = self.pieces[0].run, self.pieces[0].first
        for piece in self.pieces:
            if (piece.run, piece.first) != (run, end) or end >= limit:
                break
            end = piece.end
        return min(end, limit)


class Aligner:
    """`add` each stream's samples as they come, and `take` the stretches that all streams have.

    Every stream has the same type and number of channels, and their channels are joined in order. Memory is
    bounded: a caller that can hold a stream back reads it only while it `has_room`, and one that cannot is `live`,
    so that the oldest samples make way and leave a gap.

    By index, every stream's sample 0 is the same moment. By time, sample 0 is that of the stream that began first.
    "auto" goes by time if the first samples of every stream have one. Either way, a time that is later than the
    count makes it is a gap. `rate` turns times into samples, and may be set once the input has stated it.
    """

    def __init__(
        self, names: Sequence[str], air: Air, by: Alignment = "auto", live: bool = False, held_bytes: int = _HELD_BYTES
    ) -> None:
        self.rate = air.stream_rate
        self._streams = [_Stream(name) for name in names]
        self._by, self._live = by if len(names) > 1 else "index", live
        self._room = held_bytes // len(names)
        self._stretch = air.batch_frames * air.frame_length
        self._run: int | None = None  # the one that the offsets hold for
        self._end = 0
        self._broken = False
        self._counts = {"gaps": 0, "missing_samples": 0, "breaks": 0}

    def add(self, stream: int, samples: Array, skipped: int | None = 0, time_ns: int | None = None) -> None:
        """Takes samples [sample, channel], or with a last axis of I and Q. They are kept, so do not reuse the array.

        `skipped` samples are known to be missing in front of them, or the stream starts at that index. None stands
        for an unknown number, as after an overflow. `time_ns` is the time of the first sample.
        """
        own = self._streams[stream]
        first = self._place(own, skipped, time_ns)
        if first > _MOST_POSITION:
            raise RunError(f"The stream of {own.name} jumps to sample {first:,}. Check the sender's count and clock.")
        if own.next is not None and first > own.next:
            self._count_gap(own, first - own.next)
        own.next = first + len(samples)
        if time_ns is not None:
            own.stamp = first, time_ns
        if len(samples) and (own.stamp or self._by != "time"):
            own.pieces.append(_Piece(own.run, first, samples, time.monotonic(), own.stamp))
            own.held_bytes += samples.nbytes
        elif len(samples) and not own.warned:
            own.warned = True
            _log.warning("The samples of %s have no time yet, and are discarded until they do.", own.name)
        while self._live and len(own.pieces) > 1 and not self.has_room(stream):
            own.pop()

    def restart(self, stream: int) -> None:
        """The sender counts from 0 again, with a new clock. The other streams must then do the same."""
        self._restart(self._streams[stream])

    def has_room(self, stream: int) -> bool:
        own = self._streams[stream]
        return own.held_bytes < self._room and len(own.pieces) < _MOST_PIECES

    def lacking(self) -> list[int]:
        """After `take`, the streams that are waited for."""
        return [number for number, stream in enumerate(self._streams) if not stream.pieces]

    def take(self) -> Iterator[Samples]:
        """Fresh, aligned arrays, none of which crosses a multiple of a batch of frames."""
        streams = self._streams
        while all(stream.pieces for stream in streams):
            run = max(stream.pieces[0].run for stream in streams)
            if behind := [stream for stream in streams if stream.pieces[0].run < run]:
                self._discard_old_run(behind)
                continue
            if run != self._run:
                self._line_up(run)
            starts = {stream.pieces[0].first + stream.offset for stream in streams}
            position = max(starts)
            if len(starts) == 1:
                limit = position - position % self._stretch + self._stretch
                end = min(stream.unbroken_end(limit - stream.offset) + stream.offset for stream in streams)
                message = self._joined(position, end)
                position = self._end = end
            for stream in streams:
                stream.drop_before(position - stream.offset, run)
            if len(starts) == 1:
                yield message

    def report(self) -> dict[str, Any]:
        """Gaps and their samples, summed over the streams, and breaks of unknown length."""
        return dict(self._counts)

    def _place(self, own: _Stream, skipped: int | None, time_ns: int | None) -> int:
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
        elif len(self._streams) > 1:
            raise RunError(
                f"The stream of {own.name} lost an unknown number of samples, so it cannot be aligned with the others "
                "again. Use radios that give the time of their samples, or lower the sample rate."
            )
        self._restart(own)
        return 0

    def _restart(self, own: _Stream) -> None:
        if own.next is not None:
            own.run, own.next, own.stamp = own.run + 1, None, None

    def _samples_in(self, nanoseconds: int) -> int:
        return round(nanoseconds * self.rate / 1e9)

    def _count_gap(self, own: _Stream, missing: int) -> None:
        self._counts["gaps"] += 1
        self._counts["missing_samples"] += missing
        if self._counts["gaps"] <= _GAPS_NAMED:
            last = " Any more gaps are only counted." * (self._counts["gaps"] == _GAPS_NAMED)
            _log.warning("%d samples of %s are missing, from sample %d on.%s", missing, own.name, own.next, last)

    def _discard_old_run(self, behind: list[_Stream]) -> None:
        for stream in behind:
            stream.unmatched_bytes += stream.pop()
            if stream.unmatched_bytes > self._room:
                ahead = next(other for other in self._streams if all(other is not each for each in behind))
                raise RunError(
                    f"The stream of {ahead.name} started anew while that of {stream.name} went on, so they cannot be "
                    "aligned again. Restart all the radios together."
                )

    def _line_up(self, run: int) -> None:
        heads = [stream.pieces[0] for stream in self._streams]
        offsets = [0] * len(heads) if self._by == "index" else self._offsets_by_time(heads)
        if not any(offsets):
            self._warn_of_distant_starts(heads)
        shift = -min(offsets)
        if self._run is not None:
            shift = self._end - max(head.first + offset for head, offset in zip(heads, offsets, strict=True))
            self._broken = True
            self._counts["breaks"] += 1
        self._run = run
        for stream, offset in zip(self._streams, offsets, strict=True):
            stream.offset, stream.unmatched_bytes = offset + shift, 0

    def _warn_of_distant_starts(self, heads: list[_Piece]) -> None:
        firsts = [head.first for head in heads]
        if (seconds := (max(firsts) - min(firsts)) / self.rate) > _MOST_INDEX_SKEW_SECONDS:
            ahead, behind = (self._streams[firsts.index(pick(firsts))].name for pick in (max, min))
            _log.warning(
                "By their indices, %s is %.1f s ahead of %s, and nothing is decoded until they meet. Senders that "
                "did not start together must be aligned by time.",
                *(ahead, seconds, behind),
            )

    def _offsets_by_time(self, heads: list[_Piece]) -> list[int]:
        stamps = {stream.name: head.stamp for stream, head in zip(self._streams, heads, strict=True) if head.stamp}
        if not stamps:
            return [0] * len(heads)
        if untimed := [stream.name for stream in self._streams if stream.name not in stamps]:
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

    def _joined(self, first: int, end: int) -> Samples:
        model, count, arrival = self._streams[0].pieces[0].samples, end - first, 0.0
        joined = aligned((count, len(self._streams) * model.shape[1], *model.shape[2:]), model.dtype)
        columns = _as_rows(joined, model[0].nbytes)
        for number, stream in enumerate(self._streams):
            done = 0
            for piece in stream.pieces:
                part = piece.samples[: count - done]
                columns[done : done + len(part), number] = _as_rows(part, model[0].nbytes)[:, 0]
                done, arrival = done + len(part), max(arrival, piece.arrival)
                if done == count:
                    break
        broken, self._broken = self._broken, False
        return Samples(Span(first, count, arrival), joined, broken=broken)


def _as_rows(samples: Array, size: int) -> Array:
    """One element for all of a stream's channels, which NumPy copies much faster than a few numbers."""
    return np.ascontiguousarray(samples).reshape(len(samples), -1).view(f"V{size}")
