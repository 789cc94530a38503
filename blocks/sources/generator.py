"""The traffic generator."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Message, Source, Span, UsageError, setting
from rxpipe.message import FOREVER
from rxpipe.pacing import paced_spans

from .. import ofdm
from ..kernels import propagate, random
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Samples, Slots, Truth
from ..simulation.checks import check_scenario, warn_of_echoes_beyond_the_prefix, warn_of_long_echoes
from ..simulation.faults import NOT_IN_A_FILE, NOT_IN_A_RUN, NOT_IN_TIME, FaultOrders, Faults
from ..simulation.impairments import Impairments, Offsets, draw_offsets
from ..simulation.injector import Injector, Parcel
from ..simulation.reception import Reception, segment_start
from ..simulation.scenario import Scenario
from ..simulation.uplink import Uplink
from ..simulation.waveform import Waveform
from ..stated import require_built_in

_LONGEST_SLEEP = 0.05


class Generator(Faults, Impairments, Scenario, Source):
    """Simulates users that send to the radios through fading channels, and tells the truth about them."""

    outputs = {"slots": Slots, "samples": Samples, "waveform": Waveform, "truth": Truth, "faults": FaultOrders}
    optional = ("truth", "faults")
    worker = "source"
    reads_traffic = True
    paced = True

    seconds: float = setting(2.0, "Length of the stream, unless the run sets a number of frames.", above=0)
    sample_type: Literal["cf32", "ci16"] = setting("cf32", "Samples as pairs of floats or of 16-bit integers.")
    slots_per_message: int | None = setting(None, "The most slots in a message. Unset, up to 8 frames.", least=1)

    def check(self, air: Air) -> None:
        require_built_in(air)
        check_scenario(self, air)
        self.check_impairments(air)
        self.check_faults(air, self.sample_type)

    def front_end(self, air: Air) -> str | None:
        return ofdm.front_end_for(air) if air.fft_size else None

    def offers(self, port: str) -> bool:
        return bool(self.fault_table()) if port == "faults" else super().offers(port)

    def can_restart(self, air: Air) -> bool:
        return True

    def prepare(self) -> None:
        for port in {"samples", "waveform"}.intersection(() if self.air.fft_size else self.setup.connected or ()):
            raise UsageError(f"The generator sends {port} in the time domain alone. Set air.fft_size, or take slots.")
        warn_of_long_echoes(self, self.air)
        warn_of_echoes_beyond_the_prefix(self, self.air)
        self.warn_without_preamble(self.air)
        load_kernels(random.SCHEDULE_KERNELS, random.NOISE_KERNELS, propagate.KERNELS)
        self._uplink = Uplink(self, self.air, quantized=self.sample_type == "ci16")
        self._reception = self._receive(draw_offsets(self, self.air, self._uplink.draws)) if self.air.fft_size else None
        self._lead = self._reception.lead() if self._reception else None
        self._prepare_faults()

    def _prepare_faults(self) -> None:
        """It injects them itself, unless a sink takes the orders."""
        self._orders: FaultOrders | None = None
        self._injector: Injector | None = None
        if not (table := self.fault_table()):
            return
        connected = self.setup.connected or frozenset()
        most = None if "waveform" in connected else self.slots_per_message
        orders = FaultOrders(Span(0, 0), table, self.seed, self.expected_frames(), most)
        if "faults" in connected:
            self._orders = orders
            return
        self.refuse_faults(
            NOT_IN_A_FILE if "waveform" in connected else NOT_IN_TIME if self._reception else NOT_IN_A_RUN
        )
        self._injector = Injector(orders, self.air)

    def _receive(self, offsets: Offsets) -> Reception:
        return Reception(self, self.air, self._uplink, offsets)

    def expected_frames(self) -> int:
        if self.setup.frames is not None:
            return self.setup.frames
        return max(round(min(self.seconds / self.air.frame_seconds, FOREVER)), 1)

    def stream(self) -> Iterator[Message | None]:
        air, period = self.air, self.air.period_frames
        pace = segment_start(air, period) / period / air.stream_rate if air.preamble and period else None
        for span, in_time in paced_spans(self.setup, 0, self.expected_frames(), pace):
            samples = None
            if in_time:
                samples, truth = self._frames(span)
                if not self.setup.realtime:
                    # Unpaced frames arrive once they are made: making them is no part of the receiver's latency.
                    span = truth.span = span._replace(arrival=time.monotonic())
                if self._injector:
                    yield from self._with_faults(self._injector, span, samples, truth)
                    continue
                if self.setup.wants("truth"):
                    yield truth
                if self._orders:
                    yield dataclasses.replace(self._orders, span=span)
            elif self._injector:
                yield from self._overdue(self._injector)
            yield from self._in_time(self._reception, span, samples) if self._reception else self._slots(span, samples)
        if self._injector:
            yield from self._overdue(self._injector)

    def report(self) -> dict[str, Any]:
        offsets = self._reception.offsets._asdict() if self._reception else {}
        drawn = {key: np.asarray(values).tolist() for key, values in offsets.items() if self.is_on(key)}
        return ({"impairments": drawn} if drawn else {}) | (self._injector.report() if self._injector else {})

    def _with_faults(self, injector: Injector, frames: Span, samples: Array, truth: Truth) -> Iterator[Message | None]:
        untold = self.setup.wants("truth")
        for frame, span, values in self._frame_by_frame(frames, samples):
            resume = time.monotonic() + injector.stall(frame.first)
            while (pause := resume - time.monotonic()) > 0:
                time.sleep(min(pause, _LONGEST_SLEEP))
                yield None
            parcels = injector.parcels(frame.first, span, values)
            # The truth of frames that are all lost would pile up, as nothing asks for it.
            if untold and (injector.holds_any() or any(parcel.samples is not None for parcel in parcels)):
                untold = False
                yield truth
            for parcel in parcels:
                yield from self._messages(parcel, frame, span)

    def _frame_by_frame(self, frames: Span, samples: Array) -> Iterator[tuple[Span, Span, Array]]:
        """Each frame, with the span of its slots or its samples in time, and those."""
        reception, taken = self._reception, 0
        if frames.first == 0 and self._lead is not None:
            samples = np.concatenate([self._lead, samples])
        self._lead = None
        for number in range(frames.first, frames.end):
            frame = frames.part(number, number + 1)
            if reception is None:
                yield frame, frame.in_slots(self.air.block_slots), samples[number - frames.first]
                continue
            first = reception.edge(number) if number else 0
            count = reception.edge(number + 1) - first
            yield frame, Span(first, count, frame.arrival, frame.spacing / count), samples[taken : taken + count]
            taken += count

    def _messages(self, parcel: Parcel, frame: Span, whole: Span) -> Iterator[Message]:
        _, span, samples, absent, _ = parcel
        if self._reception is None:
            loss = "" if samples is not None else "gap" if span.count == whole.count else "incomplete"
            yield Slots(span, samples, loss, assignment=self._assignment(span), absent=absent)
            return
        if samples is not None and "waveform" in (self.setup.connected or ()):
            yield Waveform(frame, samples, span.first)
        if self.setup.wants("samples"):
            yield Samples(span, samples, "gap" if samples is None else "", absent=absent)

    def _overdue(self, injector: Injector) -> Iterator[Slots]:
        for parcel in injector.overdue(FOREVER, time.monotonic()):
            yield Slots(parcel.span, parcel.samples, assignment=self._assignment(parcel.span), absent=parcel.absent)

    def _frames(self, span: Span) -> tuple[Array, Truth]:
        if self._reception is None:
            return self._uplink.frames(span)
        truth = self._uplink.scene(span)[2]
        # After a preamble, the front end turns each radio's phase by what it has measured, errors included.
        truth.shifted = self.air.preamble or self._reception.offsets.shifts_channels
        return self._reception.stretches(span), truth

    def _slots(self, frames: Span, samples: Array | None) -> Iterator[Slots]:
        span = frames.in_slots(self.air.block_slots)
        if samples is None:
            yield Slots(span, None, "late")
            return
        most, samples = self.slots_per_message or span.count, samples.reshape(-1, *samples.shape[2:])
        for start in range(0, span.count, most):
            part = samples[start : start + most]
            slots = span.part(span.first + start, span.first + start + len(part))
            yield Slots(slots, part, assignment=self._assignment(slots))

    def _assignment(self, slots: Span) -> Array | None:
        return self._uplink.assignment(slots.first // self.air.block_slots)

    def _in_time(self, reception: Reception, frames: Span, samples: Array | None) -> Iterator[Samples | Waveform]:
        """The messages of the time domain for these frames. Without samples, they are late."""
        air, end = self.air, reception.edge(frames.end)
        first = reception.edge(frames.first) if frames.first else 0
        if frames.first == 0 and samples is not None and self._lead is not None and len(self._lead):
            samples = np.concatenate([self._lead, samples])
        self._lead = None
        if samples is not None and "waveform" in (self.setup.connected or ()):
            yield Waveform(frames, samples, first)
        if not self.setup.wants("samples"):
            if samples is None:  # no framer follows that would count them
                self.setup.dropped["late"] += frames.count * air.frame_blocks
            return
        span = Span(first, end - first, frames.arrival, frames.spacing * frames.count / (end - first))
        if samples is None:
            yield Samples(span, None, "late")
            return
        most = self.slots_per_message * air.frame_length // air.block_slots if self.slots_per_message else span.count
        for start in range(0, span.count, most):
            part = samples[start : start + most]
            yield Samples(span.part(first + start, first + start + len(part)), part)
