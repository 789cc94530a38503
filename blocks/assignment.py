"""Who sends which pilot, sounds where, and is served by whom. docs/formats.md defines how it travels.

In messages it is one int32 table [user, 3 + place]: the pilot, the Latin square, the offset in that square, and the
serving radios with the strongest first and -1 in unused places.
"""

import itertools
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from rxpipe import Air, Setup, Span

from .kernels.arrays import Array

PILOT, SQUARE, OFFSET, RADIOS = 0, 1, 2, slice(3, None)
AWAY, OUTAGE = -1, -2  # in place of a pilot

_FRAMES_KEPT = 4096


def nobody(users: int, places: int) -> Array:
    return np.full((users, 3 + places), AWAY, np.int32)


def same(one: Array | None, other: Array | None) -> bool:
    return one is other or (one is not None and other is not None and np.array_equal(one, other))


def users_by_pilot(assignment: Array, setup: Setup) -> Array:
    """The user [radio, pilot] that each of a block's own radios serves on each pilot, or -1."""
    radios = assignment[:, RADIOS] - (setup.radio or 0)
    served, places = np.nonzero((radios >= 0) & (radios < setup.air.radios))
    users = np.full((setup.air.radios, setup.air.pilot_length), -1)
    users[radios[served, places], assignment[served, PILOT]] = served
    return users


def hops(air: Air, assignment: Array, span: Span) -> Array:
    """The sounding resource [frame, user] of each user that has a pilot."""
    frames = air.schedule_blocks(span)[:: air.frame_blocks] // air.frame_blocks % air.sounding_size
    return np.asarray((assignment[:, OFFSET] + frames[:, None] * assignment[:, SQUARE]) % air.sounding_size)


def sounding_places(air: Air) -> tuple[Array, Array]:
    """The position in the frame and the sample in the block of each sounding resource."""
    row, position = np.divmod(np.arange(air.sounding_size), air.frame_blocks)
    return position, air.pilot_length + row


def listed(assignment: Array) -> list[list[int] | None]:
    """As files and sockets carry it."""
    rows = assignment.tolist()
    return [None if row[PILOT] == AWAY else [value for value in row if value >= 0] for row in rows]


def from_listed(entries: Any, air: Air) -> Array:
    """Raises ValueError with a clause that says what is wrong."""
    if not isinstance(entries, list) or len(entries) != air.users:
        raise ValueError(f"it is not a list with an entry for each of {air.users} users")
    for user, entry in enumerate(entries):
        if entry is not None and entry != [] and (fault := _fault(entry, air)):
            raise ValueError(f"user {user} has {reprlib.repr(entry)}, {fault}")
    table = nobody(air.users, max(len(entry or range(4)) for entry in entries) - 3)
    taken: dict[tuple[int, ...], int] = {}
    for user, entry in enumerate(entries):
        if entry:
            table[user, : len(entry)] = entry
            for radio in entry[RADIOS]:
                if (other := taken.setdefault((radio, entry[PILOT]), user)) != user:
                    raise ValueError(f"radio {radio} serves users {other} and {user} on one pilot")
        elif entry is not None:
            table[user, PILOT] = OUTAGE
    return table


def _fault(entry: Any, air: Air) -> str | None:
    if not (isinstance(entry, list) and len(entry) > 3 and all(type(value) is int for value in entry)):
        return "which is not [pilot, square, offset, radio, …]"
    ranges = ("pilot", 0, air.pilot_length), ("square", 1, air.sounding_size), ("offset", 0, air.sounding_size)
    for value, (name, low, end) in zip(entry, ranges, strict=False):
        if not low <= value < end:
            return f"whose {name} is outside {low} to {end - 1}"
    radios = entry[RADIOS]
    if len(set(radios)) < len(radios) or not all(0 <= radio < air.radios for radio in radios):
        return f"whose radios are not different numbers from 0 to {air.radios - 1}"
    return None


class Recent:
    """The assignments of the latest frames, for samples that take another way or come out of order."""

    def __init__(self) -> None:
        self._by_frame: dict[int, Array | None] = {}

    def note(self, frames: range, assignment: Array | None) -> None:
        for frame in frames if assignment is not None else ():
            self._by_frame.pop(frame, None)
            self._by_frame[frame] = assignment
        while len(self._by_frame) > _FRAMES_KEPT:
            del self._by_frame[next(iter(self._by_frame))]

    def runs(self, frames: range) -> Iterator[tuple[range, Array | None]]:
        """Those frames, cut where the assignment changes."""
        tables = [self._by_frame.get(frame) for frame in frames]
        changes = [row for row in range(1, len(tables)) if not same(tables[row - 1], tables[row])]
        for first, end in itertools.pairwise([0, *changes, len(tables)]):
            yield frames[first:end], tables[first]

    def at(self, frame: int) -> Array | None:
        return self._by_frame.get(frame)
