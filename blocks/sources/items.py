"""Turns one sender's messages of items, with or without GNU Radio's tags, into samples for the aligner."""

import itertools
import logging
from fractions import Fraction
from typing import Any

import numpy as np

from rxpipe import Air, UsageError, setting
from rxpipe.settings import Settings

from ..formats.encodings import USUAL_NAMES, Encoding, encoding_named
from ..formats.gnuradio_wire import HeaderError, Tagged, has_header, nanoseconds_of, split_header
from ..kernels.arrays import Array
from ..recordings.plausible import are_floats, are_wild
from .aligner import Aligner

_log = logging.getLogger("rxpipe")

_MOST_HELD = 5  # messages, while the size of an item is in doubt
_LEAST_GLANCE, _MOST_GLANCE = 2**10, 2**15  # bytes from which the samples' type is judged


class ItemOptions(Settings):
    datatype: str = setting("cf32", f"The samples' type, such as {USUAL_NAMES}.")
    tags: bool | None = setting(None, "Whether the sender's Pass Tags is on. Unset, the first message shows it.")
    item_bytes: int | None = setting(None, "The sender's item size, if not a sample of each antenna.", least=1)
    check_rate: bool = setting(True, "Refuse an rx_rate tag that disagrees with [air].")

    def encoding(self) -> Encoding:
        if encoding := encoding_named(self.datatype):
            return encoding
        raise UsageError(f"source.datatype cannot be '{self.datatype}'. Give a complex type: {USUAL_NAMES}.")


class ItemStream:
    """A step is one sample of each of the stream's antennas. Messages and items may end inside one."""

    def __init__(self, name: str, air: Air, channels: int, options: ItemOptions, aligner: Aligner, number: int) -> None:
        self._name, self._air, self._channels, self._options = name, air, channels, options
        self._aligner, self._number = aligner, number
        self._encoding = options.encoding()
        self._step = channels * self._encoding.size
        self.tagged = options.tags
        self._item: int | None = None  # bytes, once the headers have shown it
        self._held: list[Tagged] = []
        self._glance = b""
        self._warned = False
        self._begin()

    def add(self, message: memoryview, interrupted: bool) -> None:
        """`interrupted` says that messages may be missing in front of this one."""
        if self._has_header(message):
            try:
                tagged = split_header(message)
            except HeaderError as error:
                raise UsageError(f"A tag header from {self._name} cannot be read: {error}. Check the sender.") from None
            if tagged.items:
                self._check_type(tagged.items)
                self._held.append(tagged)
                if self._item or len(self._held) == _MOST_HELD or self._expected_item in self._item_sizes():
                    self.flush()
            return
        self._check_type(message)
        self._check_bare_size(len(message))
        if interrupted:
            self._restart("broke off, and an unknown number of samples is missing")
        self._pass_on(self._next_byte, message)

    def flush(self) -> None:
        """Passes on the messages that were held to learn the size of an item."""
        if not self._held:
            return
        item = self._item = self._item or self._settled_item()
        held, self._held = self._held, []
        for first, tags, items in held:
            if len(items) % item:
                raise self._wrong_size(f"sent {len(items):,} bytes, which are not whole items of {item} bytes")
            if first * item < self._next_byte:
                self._restart(f"went back from item {self._next_byte // item:,} to {first:,}, as after a restart")
            for tag in tags:
                if tag.key == "rx_rate":
                    self._take_rate(tag.value)
                elif tag.key == "rx_time" and first <= tag.item < first + len(items) // item:
                    self._take_time(tag.item * item // self._step, tag.value)
            self._pass_on(first * item, items)

    def _begin(self) -> None:
        self._next_byte = self._next_sample = 0
        self._rest = b""  # the start of the step that `_next_byte` lies in
        self._times: dict[int, int] = {}  # nanoseconds, by sample

    def _restart(self, what: str) -> None:
        _log.warning("The stream of %s %s.", self._name, what)
        self._aligner.restart(self._number)
        self._begin()

    def _pass_on(self, start: int, data: memoryview) -> None:
        rest = self._rest if start == self._next_byte else b""
        self._next_byte = start + len(data)
        if rest:
            start, data = start - len(rest), memoryview(rest + data)
        first, end = -(-start // self._step), self._next_byte // self._step
        self._rest = bytes(data[end * self._step - start :]) if first <= end else b""
        if first >= end:
            return
        samples = self._decoded(data[first * self._step - start : end * self._step - start])
        times, self._times = self._times, {sample: at for sample, at in self._times.items() if sample >= end}
        for low, high in itertools.pairwise([first, *sorted(sample for sample in times if first < sample < end), end]):
            self._aligner.add(
                self._number, samples[low - first : high - first], low - self._next_sample, times.get(low)
            )
            self._next_sample = high

    def _decoded(self, data: memoryview) -> Array:
        """Our own two types stay unaligned behind their header, since the aligner copies them anyway."""
        parts = np.frombuffer(data, self._encoding.part).reshape(-1, self._channels, 2)
        if parts.dtype == np.float32:
            return parts.view(np.complex64)[..., 0]
        return parts if parts.dtype == np.int16 else self._encoding.decode(parts)

    def _has_header(self, message: memoryview) -> bool:
        found = has_header(message)
        if self.tagged is None:
            self.tagged = found
        if found == self.tagged:
            return found
        state = "on" if found else "off"
        if self._options.tags is None:
            raise UsageError(
                f"The messages of {self._name} {'gained' if found else 'lost'} their tag header in mid-stream. If "
                f"the sender was restarted with Pass Tags {state}, start the receiver again."
            )
        raise UsageError(
            f"The messages of {self._name} have {'a' if found else 'no'} tag header: the sender's Pass Tags is "
            f"{state}, but source.tags is {str(not found).lower()}. Change Pass Tags, or add "
            f"--set source.tags={str(found).lower()}"
        )

    def _take_time(self, sample: int, value: Any) -> None:
        if (moment := nanoseconds_of(value)) is None:
            raise UsageError(
                f"An rx_time tag from {self._name} is not a tuple of whole seconds and a fraction. Correct the sender, "
                "or remove the tag with a Tag Gate."
            )
        self._times.setdefault(sample, moment)  # it comes once for each antenna

    def _take_rate(self, rate: Any) -> None:
        air = self._air
        if not self._options.check_rate or not isinstance(rate, int | float):
            return
        if not air.has_rate(rate):
            slot_rate = rate * air.block_slots / air.frame_length
            fix = f"sample_rate={rate:.10g}" if air.fft_size else f"slot_rate={slot_rate:.10g}"
            raise UsageError(
                f"The rx_rate of {self._name} is {rate:,.0f} samples a second, but [air] makes it "
                f"{air.stream_rate:,.0f}. Check air.fft_size and air.cyclic_prefix, or add --set air.{fix}. If the "
                "tag is wrong, as it is behind a resampler, add --set source.check_rate=false"
            )
        self._aligner.rate = rate

    def _check_type(self, data: memoryview) -> None:
        """Judges the first samples that are not silence."""
        if len(self._glance) >= _MOST_GLANCE:
            return
        raw = np.frombuffer(data[: len(data) - len(data) % 4], np.uint8).view("<u4")
        self._glance += raw[raw != 0][: _MOST_GLANCE // 4].tobytes()
        if len(self._glance) < _LEAST_GLANCE:
            return
        part = self._encoding.part
        if part == "<f4" and are_wild(np.frombuffer(self._glance, part)):
            found = "many are beyond 1e20 or below 1e-20. If they are 16-bit integers, add --set source.datatype=ci16"
        elif part == "<i2" and are_floats(np.frombuffer(self._glance, part).reshape(-1, 2)):
            found = "I and Q look like the halves of 32-bit floats. If they are, add --set source.datatype=cf32"
        else:
            return
        raise UsageError(f"The samples of {self._name} do not look like {self._options.datatype}: read so, {found}")

    @property
    def _expected_item(self) -> int:
        return self._options.item_bytes or self._step

    @property
    def _single_values(self) -> tuple[int, ...]:
        """The sizes of items that hold one antenna's sample, or its I or Q alone."""
        size = self._encoding.size
        return (size,) if self._encoding.part.kind == "f" else (size, size // 2)

    def _item_sizes(self) -> list[Fraction]:
        """What each step of the index makes it. A lost message makes it too small."""
        pairs = itertools.pairwise(self._held)
        return [Fraction(len(one.items), two.first - one.first) for one, two in pairs if two.first > one.first]

    def _settled_item(self) -> int:
        sizes, expected = self._item_sizes(), self._expected_item
        size = max(sizes, default=Fraction(expected))
        fits = not any(len(message.items) % expected for message in self._held)
        if size == expected or size.denominator > 1 or (size < expected and fits and sizes.count(size) < 2):
            return expected
        slot = self._step * (self._air.fft_size or self._air.subcarriers)
        if self._options.item_bytes or not (size in self._single_values or size % slot == 0):
            raise self._wrong_size(f"has items of {size} bytes, not {expected}", str(size))
        _log.info("The items of %s have %d bytes. They are read as %s.", self._name, size, self._layout)
        return int(size)

    def _check_bare_size(self, size: int) -> None:
        if size % (item := self._options.item_bytes or self._single_values[-1]):
            raise self._wrong_size(f"sent {size:,} bytes, which are not whole items of {item} bytes")
        if size % self._expected_item and not self._warned:
            self._warned = True
            what = f"sent {size:,} bytes, which are not whole items of {self._step} bytes, so it is read as interleaved"
            _log.warning("%s", self._wrong_size(what, str(item)))

    @property
    def _layout(self) -> str:
        return f"{self._channels} antenna{'s' * (self._channels > 1)} of {self._options.datatype}"

    def _wrong_size(self, what: str, size: str = "…") -> UsageError:
        return UsageError(
            f"The sender of {self._name} {what}. This input should carry {self._layout}: check its vector length "
            "against air.radios and air.antennas, and its type against source.datatype. If they are right, add "
            f"--set source.item_bytes={size}"
        )
