"""The keys of `[air]` that state a waveform of the user's own. docs/own-waveform.md defines them."""

import cmath
from typing import TYPE_CHECKING, Annotated

import msgspec

from .errors import UsageError

if TYPE_CHECKING:
    from .air import Air

KEYS = ("used_bins", "known_symbols", "pilot_bins", "pilot_values")

IntPair = Annotated[list[int], msgspec.Meta(min_length=2, max_length=2)]
Values = str | list[float | Annotated[list[float], msgspec.Meta(min_length=2, max_length=2)]]

_LETTERS = {"+": 1, "-": -1, "0": 0}
_LARGEST_VALUE = 1e3  # the data has a mean power of 1
_MOST_BINS = 4096  # the detector decomposes a matrix with this side
_MOST_USERS = 32
_MOST_SENT = 2**22  # a frame's samples over all users
_FOREIGN = ("data_symbols", "pilot_share", "comb", "delay_spread", "period_frames", "payload_seed")


class KnownSymbol(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """An OFDM symbol without data: a cyclic prefix, and then its body one or more times."""

    in_turn: Values | None = None  # each user sends this while the others are silent
    together: list[Values] | None = None  # or all send at once, each its own
    prefix: Annotated[int, msgspec.Meta(ge=0)] | None = None
    repeats: Annotated[int, msgspec.Meta(ge=1, le=64)] = 1
    after_slots: Annotated[int, msgspec.Meta(ge=0)] = 0  # with 0 it is part of the preamble

    def prefix_in(self, air: "Air") -> int:
        first = air.cyclic_prefix[0] if isinstance(air.cyclic_prefix, list) else air.cyclic_prefix or 0
        return first if self.prefix is None else self.prefix

    def length(self, air: "Air") -> int:
        turns = 1 if self.in_turn is None else air.users
        return turns * (self.prefix_in(air) + self.repeats * (air.fft_size or 0))


def numbers(values: Values, key: str = "") -> list[complex]:
    if isinstance(values, str):
        letters = "".join(values.split())
        for letter in sorted(set(letters) - _LETTERS.keys()):
            raise UsageError(f"{key} holds '{letter}'. Write +, - and 0, or a list of numbers or [I, Q] pairs.")
        return [_LETTERS[letter] for letter in letters]
    found = [complex(*value) if isinstance(value, list) else complex(value) for value in values]
    if not all(cmath.isfinite(value) and abs(value) <= _LARGEST_VALUE for value in found):
        raise UsageError(f"{key} holds a value beyond {_LARGEST_VALUE:g}. Scale them as for data of mean power 1.")
    return found


def signed_bins(listed: list[int | IntPair] | None, size: int, key: str = "") -> list[int]:
    """In the order listed, and counted from -size / 2."""
    bins: dict[int, None] = {}
    for entry in listed or ():
        first, last = entry if isinstance(entry, list) else (entry, entry)
        if not -(size // 2) <= first <= last < size:
            raise UsageError(
                f"{key} holds {entry}. Give bins, or ranges [first, last] that ascend, between {-(size // 2)} and "
                f"{size - 1}; or correct air.fft_size ({size})."
            )
        expected = len(bins) + last + 1 - first
        bins |= dict.fromkeys((each + size // 2) % size - size // 2 for each in range(first, last + 1))
        if len(bins) < expected:
            raise UsageError(f"{key} names a bin twice, in {entry}. Bins n and n - {size} are the same; list it once.")
    return list(bins)


def checked_bins(air: "Air") -> list[int]:
    """The used bins, if the keys that they rest on are there and no other scheme's are."""
    for key in "fft_size", "cyclic_prefix", "used_bins", "known_symbols":
        if getattr(air, key) in (None, []):
            raise UsageError(f'air.training "stated" needs air.{key}. The flowgraph "renew" is an example.')
    for key in *_FOREIGN, "pilot_length", "skip_dc", "preamble":
        if getattr(air, key) != getattr(type(air), key):
            raise UsageError(f'air.{key} has no meaning with air.training "stated". Leave it out.')
    bins = signed_bins(air.used_bins, air.fft_size or 0, "air.used_bins")
    if len(bins) > _MOST_BINS:
        raise UsageError(f"air.used_bins names {len(bins)} bins; the limit is {_MOST_BINS}. List fewer.")
    return bins


def check_pilots(air: "Air", used: list[int]) -> None:
    pilots = signed_bins(air.pilot_bins, air.fft_size or 0, "air.pilot_bins")
    if bool(pilots) != bool(air.pilot_values):
        raise UsageError("air.pilot_bins and air.pilot_values belong together. Give both, or neither.")
    for stray in sorted(set(pilots) - set(used)):
        raise UsageError(f"Bin {stray} is in air.pilot_bins but not in air.used_bins. Add it there.")
    if len(pilots) == len(used):
        raise UsageError("air.pilot_bins leaves no bin for data. List fewer.")
    if air.pilot_values and len(air.pilot_values) not in (1, air.users):
        raise UsageError(
            f"air.pilot_values has {len(air.pilot_values)} entries. Give one for all users, or one for each of the "
            f'{air.users}, such as ["+-++"].'
        )
    for values in air.pilot_values or ():
        if not (count := len(numbers(values, "air.pilot_values"))) or count % len(pilots):
            raise UsageError(
                f"An entry of air.pilot_values has {count} values, but there are {len(pilots)} air.pilot_bins. "
                "Give a value for each, for one slot or for several."
            )


def check_known_symbols(air: "Air") -> None:
    if air.users > _MOST_USERS or air.users * air.frame_length > _MOST_SENT:
        raise UsageError(
            f"A stated waveform has at most {_MOST_USERS} users, and {_MOST_SENT:,} samples in a frame over all of "
            "them. Lower air.users or air.block_slots."
        )
    heard: set[int] = set()
    for number, symbol in enumerate(air.known_symbols or ()):
        key = f"air.known_symbols[{number}]"
        if (symbol.in_turn is None) == (symbol.together is None):
            raise UsageError(f"{key} needs either in_turn or together. Give one of them.")
        if symbol.together is not None and len(symbol.together) != air.users:
            raise UsageError(
                f"{key}.together has {len(symbol.together)} entries, but air.users is {air.users}. Give one for each."
            )
        if symbol.prefix_in(air) > (air.fft_size or 0):
            raise UsageError(f"{key}.prefix exceeds air.fft_size ({air.fft_size}). Shorten it, and raise repeats.")
        if symbol.after_slots > air.block_slots:
            raise UsageError(
                f"{key}.after_slots is {symbol.after_slots}, but air.block_slots is {air.block_slots}. Lower it."
            )
        sent = [numbers(values, key) for values in symbol.together or [symbol.in_turn or ""]]
        for count in sorted({len(values) for values in sent} - {air.subcarriers}):
            raise UsageError(
                f"{key} has {count} values, but air.used_bins names {air.subcarriers} bins. Give one for each."
            )
        if not any(map(any, sent)):
            raise UsageError(f"{key} is all zeros. Give the values that are sent.")
        if not symbol.after_slots:
            heard |= {user for user in range(air.users) if any(sent[user % len(sent)])}
    for user in sorted(set(range(air.users)) - heard):
        raise UsageError(f"User {user} sends nothing in the preamble. Give it air.known_symbols with after_slots = 0.")
