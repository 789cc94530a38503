"""Sends antenna samples to another program."""

import contextlib
import dataclasses
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rxpipe import Air, UsageError, setting

from ..formats.samples import CF32, type_of
from ..formats.sender import Sender
from ..messages import Frames, Slots
from .outputs import SocketSink


class IqSocket(SocketSink):
    """Sends frames as slots, in their own sample type, in one stream or in one for each radio."""

    address: str | list[str] = setting(  # type: ignore[assignment]
        dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH. A list has one for each radio."
    )

    inputs = {"frames": Frames}

    def check(self, air: Air) -> None:
        endpoints = [self._bindable(address).endpoint for address in self._addresses()]
        if len(endpoints) not in (1, air.radios):
            raise UsageError(
                f"There are {len(endpoints)} outputs, but air.radios is {air.radios}. Give one output for all "
                "radios, or one for each."
            )
        if twice := [endpoint for endpoint, count in Counter(endpoints).items() if count > 1]:
            raise UsageError(f"The output {twice[0]} is given more than once. Give each radio its own.")

    def prepare(self) -> None:
        addresses, keys = self._addresses(), self._keys()
        frame_bytes = self.air.frame_samples * CF32.size // len(addresses)
        # Each stream counts what its own receiver missed. A block is dropped only if all of them did.
        self._missed: list[Counter[str]] = [Counter() for _ in addresses]
        self._senders: list[Sender] = []
        with contextlib.ExitStack() as opened:
            for address, missed in zip(addresses, self._missed, strict=True):
                setup = dataclasses.replace(self.setup, dropped=missed)
                self._senders.append(Sender(self._bindable(address), setup, "slots", frame_bytes, keys))
                opened.callback(self._senders[-1].close)
            self._opened = opened.pop_all()

    def process(self, frames: Frames) -> None:
        blocks = frames.span.count * self.air.frame_blocks
        sent = [self._send(stream, slots, blocks) for stream, slots in enumerate(self._streams(frames))]
        if not any(sent):
            self.setup.dropped["output"] += blocks

    def finish(self) -> None:
        before = [missed.total() for missed in self._missed]
        with ThreadPoolExecutor(len(self._senders)) as pool:  # so that no stream's end waits for another's reader
            list(pool.map(self._end, range(len(self._senders))))
        if unsent := min(missed.total() - earlier for missed, earlier in zip(self._missed, before, strict=True)):
            self.setup.dropped["output"] += unsent

    def report(self) -> dict[str, Any]:
        return {"unsent_by_radio": [missed.total() for missed in self._missed]} if len(self._senders) > 1 else {}

    def close(self) -> None:
        self._opened.close()

    def _addresses(self) -> list[str]:
        return [self.address] if isinstance(self.address, str) else self.address

    def _streams(self, frames: Frames) -> list[Slots]:
        slots = Slots(frames.span.in_slots(self.air.block_slots), frames.samples.reshape(-1, *frames.samples.shape[2:]))
        if len(self._senders) == 1:
            return [slots]
        return [slots.at_radio(radio, self.air) for radio in range(self.air.radios)]

    def _send(self, stream: int, slots: Slots, blocks: int) -> bool:
        assert slots.samples is not None
        return self._senders[stream].send(
            slots.span.first,
            slots.span.count,
            blocks,
            [slots.samples],
            dtype=type_of(slots.samples).name,
            shape=list(slots.samples.shape[:3]),
            radio=self._radio(stream),
        )

    def _end(self, stream: int) -> None:
        self._senders[stream].finish(radio=self._radio(stream))

    def _radio(self, stream: int) -> int | None:
        return stream if len(self._senders) > 1 else None
