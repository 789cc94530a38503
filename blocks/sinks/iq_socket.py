"""Sends antenna samples to another program."""

import contextlib
import dataclasses
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rxpipe import Air, Span, UsageError, setting
from rxpipe.message import FOREVER

from ..assignment import Recent, listed
from ..formats.samples import CF32, raw_bytes, type_of
from ..formats.sender import Sender
from ..kernels.arrays import Array
from ..messages import Frames, Slots
from ..simulation.faults import FaultOrders
from ..simulation.injector import Injector, Parcel, load_injector
from .outputs import SocketSink


class IqSocket(SocketSink):
    """Sends frames as slots, in their own sample type, in one stream or in one for each radio."""

    address: str | list[str] = setting(  # type: ignore[assignment]
        dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH. A list has one for each radio."
    )

    inputs = {"frames": Frames, "faults": FaultOrders}
    optional = ("faults",)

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
        self._injector: Injector | None = None
        self._assignments = Recent()  # an injected fault may hold a message back
        if "faults" in (self.setup.connected or ()):
            load_injector()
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

    def process(self, frames: Frames, faults: FaultOrders | None = None) -> None:
        air, slots = self.air, frames.span.in_slots(self.air.block_slots)
        self._assignments.note(range(frames.span.first, frames.span.end), frames.assignment)
        if faults is None:
            self._send_all(self._sound(slots, frames.samples.reshape(-1, *frames.samples.shape[2:])), slots)
            return
        self._injector = self._injector or Injector(faults, air, len(self._senders))
        for frame, samples in enumerate(frames.samples, frames.span.first):
            if pause := self._injector.stall(frame):
                self.setup.stopping.wait(pause)
            span = slots.part(frame * air.block_slots, (frame + 1) * air.block_slots)
            self._send_all(self._injector.parcels(frame, span, samples), span)

    def finish(self) -> None:
        for parcel in self._injector.overdue(FOREVER, 0.0) if self._injector else ():
            self._send(parcel, 0)
        before = [missed.total() for missed in self._missed]
        with ThreadPoolExecutor(len(self._senders)) as pool:  # so that no stream's end waits for another's reader
            list(pool.map(self._end, range(len(self._senders))))
        if unsent := min(missed.total() - earlier for missed, earlier in zip(self._missed, before, strict=True)):
            self.setup.dropped["output"] += unsent

    def report(self) -> dict[str, Any]:
        unsent = {"unsent_by_radio": [missed.total() for missed in self._missed]} if len(self._senders) > 1 else {}
        return unsent | (self._injector.report() if self._injector else {})

    def close(self) -> None:
        self._opened.close()

    def _addresses(self) -> list[str]:
        return [self.address] if isinstance(self.address, str) else self.address

    def _sound(self, span: Span, samples: Array) -> list[Parcel]:
        if len(self._senders) == 1:
            return [Parcel(0, span, samples)]
        slots = Slots(span, samples)
        return [Parcel(radio, span, slots.at_radio(radio, self.air).samples) for radio in range(self.air.radios)]

    def _send_all(self, parcels: list[Parcel], slots: Span) -> None:
        """The blocks of `slots` are counted on each stream's first sound message that ends them."""
        blocks, taken = slots.count // self.air.block_slots * self.air.frame_blocks, {}
        for parcel in parcels:
            sound = parcel.samples is not None and parcel.damage is None
            if sound and parcel.span.end == slots.end and parcel.stream not in taken:
                taken[parcel.stream] = self._send(parcel, blocks)
            else:
                self._send(parcel, 0)
        if taken and not any(taken.values()):
            self.setup.dropped["output"] += blocks

    def _send(self, parcel: Parcel, blocks: int) -> bool:
        sender, span, samples = self._senders[parcel.stream], parcel.span, parcel.samples
        if samples is None:
            sender.pass_over(span.end)
            return False
        fields: dict[str, Any] = {"dtype": type_of(samples).name, "shape": list(samples.shape[:3])}
        fields["radio"] = self._radio(parcel.stream)
        if (assignment := self._assignments.at(span.first // self.air.block_slots)) is not None:
            fields["assignment"] = listed(assignment)
        if parcel.damage is None:
            return sender.send(span.first, span.count, blocks, [samples], **fields)
        sender.pass_over(span.end)
        match int(parcel.damage * 4):
            case 0:  # no header
                return sender.push([b"\xc1", raw_bytes(samples)], 0)
            case 1:  # no samples
                return sender.send(span.first, span.count, 0, [], **fields)
            case 2:  # cut short
                return sender.send(span.first, span.count, 0, [samples.reshape(-1)[:-1]], **fields)
            case _:  # a field that makes no sense
                return sender.send(span.first, span.count, 0, [samples], **fields | {"dtype": "?"})

    def _end(self, stream: int) -> None:
        self._senders[stream].finish(radio=self._radio(stream))

    def _radio(self, stream: int) -> int | None:
        return stream if len(self._senders) > 1 else None
