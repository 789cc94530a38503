"""Several recordings as one: a file for each antenna, or for each radio."""

import bisect
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from rxpipe import UsageError

from ..formats.encodings import as_complex
from ..kernels.arrays import Array
from .recorded import Recorded, Stretch


@dataclasses.dataclass(kw_only=True)
class SideBySide(Recorded):
    parts: list[Recorded]
    delays: list[int]  # the number in the stream of each part's sample 0
    placed: list[list[Stretch]]  # each part's stretches, by their numbers in the stream
    antennas: int  # of a radio

    def absent(self, first: int, end: int) -> tuple[int, ...]:
        lacking = [
            radios for radios, own in zip(self.radios_of_parts, self.placed, strict=True) if not _has(own, first, end)
        ]
        return tuple(sorted({radio for radios in lacking for radio in radios}))

    def edges(self, first: int, end: int) -> list[int]:
        return self._edges[bisect.bisect_right(self._edges, first) : bisect.bisect_left(self._edges, end)]

    def read(self, first: int, count: int) -> Array:
        if not (absent := self.absent(first, first + count)):
            return self._joined([self._read(number, first, count) for number in range(len(self.parts))])
        each = []
        for number, (part, own) in enumerate(zip(self.parts, self.placed, strict=True)):
            if _has(own, first, first + count):
                each.append(self._read(number, first, count))
            else:
                model = self._read(number, own[0].first, 1)
                each.append(np.zeros((count, part.channels, *model.shape[2:]), model.dtype))
        samples = self._joined(each)
        for radio in absent:
            samples[:, radio * self.antennas : (radio + 1) * self.antennas] = 0
        return samples

    def with_any_radio(self) -> list[Stretch]:
        found: list[Stretch] = []
        for first, end in itertools.pairwise(self._edges):
            if len(self.absent(first, end)) * self.antennas < self.channels:
                found.append(Stretch(found.pop().first if found and found[-1].end == first else first, end))
        return found

    @functools.cached_property
    def _edges(self) -> list[int]:
        return sorted({edge for own in self.placed for stretch in own for edge in (stretch.first, stretch.end)})

    @functools.cached_property
    def radios_of_parts(self) -> list[range]:
        """Those of which each part holds an antenna."""
        starts = itertools.accumulate((part.channels for part in self.parts), initial=0)
        return [range(low // self.antennas, -(-high // self.antennas)) for low, high in itertools.pairwise(starts)]

    def _read(self, number: int, first: int, count: int) -> Array:
        return self.parts[number].read(first - self.delays[number], count)

    @staticmethod
    def _joined(each: list[Array]) -> Array:
        if all(samples.dtype == np.int16 for samples in each):
            # As one number, a pair is copied several times faster.
            return np.concatenate([samples.view(np.int32) for samples in each], axis=1).view(np.int16)
        return np.concatenate([as_complex(samples) for samples in each], axis=1)

    def close(self) -> None:
        for part in self.parts:
            part.close()


def side_by_side(parts: list[Recorded], antennas: int | None = None) -> Recorded:
    """It has the samples that every part has, or with the `antennas` of a radio, those that any radio has."""
    if len(parts) == 1:
        return parts[0]
    rate, delays = _common_rate(parts), _delays(parts)
    placed = [_placed(part, delay) for part, delay in zip(parts, delays, strict=True)]
    common = placed[0]
    for stretches in placed[1:]:
        common = _overlap(common, stretches)
    if not common:
        raise UsageError(
            f"{parts[0].path} and the files beside it have no moment in common, by their sample numbers or times. "
            "Give files of one capture, from radios that share a clock."
        )
    whole = SideBySide(
        path=parts[0].path,
        format=f"{len(parts)} recordings: {', '.join(dict.fromkeys(part.format for part in parts))}",
        encoding=parts[0].encoding,
        channels=sum(part.channels for part in parts),
        channels_from=f"with those beside it: {' + '.join(str(part.channels) for part in parts)}",
        stretches=common,
        files=[file for part in parts for file in part.files],
        sample_rate=rate,
        air=_common_air(parts),
        assignments=_common_assignments(parts, delays),
        warnings=[warning for part in parts for warning in part.warnings],
        parts=parts,
        delays=delays,
        placed=placed,
        antennas=antennas or sum(part.channels for part in parts),
    )
    shortest, longest = min(parts, key=lambda part: part.length), max(parts, key=lambda part: part.length)
    shared = whole.length
    whole.stretches = whole.with_any_radio()
    if whole.length > shared:
        whole.warnings += [
            f"{part.path} lacks {whole.length - has:,} of the {whole.length:,} samples. There the others go on "
            f"without radio {' and '.join(map(str, radios))}."
            for part, own, radios in zip(parts, placed, whole.radios_of_parts, strict=True)
            if (has := sum(both.end - both.first for both in _overlap(own, whole.stretches))) < whole.length
        ]
    elif shared < longest.length:
        whole.warnings.append(
            f"Only the {shared:,} samples that all files have hold every antenna. {longest.path} has {longest.length:,}"
            + (f", and {shortest.path} has {shortest.length:,}." if shortest.length < longest.length else ".")
        )
    return whole


def _has(stretches: list[Stretch], first: int, end: int) -> bool:
    place = bisect.bisect_right(stretches, first, key=lambda stretch: stretch.first)
    return place > 0 and stretches[place - 1].end >= end


def _common_rate(parts: list[Recorded]) -> float | None:
    rates = [(part.sample_rate, part.path) for part in parts if part.sample_rate]
    for rate, path in rates:
        if not math.isclose(rate, rates[0][0], rel_tol=1e-4):
            raise UsageError(
                f"{path} has {rate:,.0f} samples a second, but {rates[0][1]} has {rates[0][0]:,.0f}. "
                "Give files of one sample rate."
            )
    return rates[0][0] if rates else None


def _common_assignments(parts: list[Recorded], delays: list[int]) -> list[tuple[int, Any]]:
    found: dict[int, tuple[Any, Recorded]] = {}
    for part, delay in zip(parts, delays, strict=True):
        for sample, entries in dict(part.assignments).items():
            earlier, other = found.setdefault(sample + delay, (entries, part))
            if earlier != entries:
                raise UsageError(
                    f"{other.path} and {part.path} assign the pilots differently from sample {sample + delay:,} on. "
                    "Give files of one capture."
                )
    return [(sample, found[sample][0]) for sample in sorted(found)]


def _common_air(parts: list[Recorded]) -> dict:
    air: dict = {}
    for part in parts:
        for key, value in part.air.items():
            if air.setdefault(key, value) != value:
                raise UsageError(
                    f"{part.path} has air.{key}={value}, but an earlier file has {air[key]}. Give files of one capture."
                )
    if air.get("radios") == 1 and all(part.channels == air.get("antennas") for part in parts):
        air["radios"] = len(parts)  # each file describes its own radio
    return air


def _delays(parts: list[Recorded]) -> list[int]:
    times, rate = [part.start_time for part in parts if part.start_time], parts[0].sample_rate
    if len(times) < len(parts) or not rate:
        return [0] * len(parts)
    seconds, fraction = min(times)
    return [round((time[0] - seconds + (time[1] - fraction)) * rate) for time in times]


def _placed(part: Recorded, delay: int) -> list[Stretch]:
    for stretch in part.stretches:
        if stretch.broken:
            raise UsageError(
                f"{part.path} lacks an unknown number of samples before sample {stretch.first:,}, so it cannot be "
                "kept in step with the other files. Record with sample numbers (core:global_index) or steady times."
            )
    return [Stretch(stretch.first + delay, stretch.end + delay) for stretch in part.stretches]


def _overlap(ours: list[Stretch], theirs: list[Stretch]) -> list[Stretch]:
    both, i, j = [], 0, 0
    while i < len(ours) and j < len(theirs):
        if (first := max(ours[i].first, theirs[j].first)) < (end := min(ours[i].end, theirs[j].end)):
            both.append(Stretch(first, end))
        i, j = i + (ours[i].end == end), j + (theirs[j].end == end)
    return both
