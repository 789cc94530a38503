"""Feeds one block. A runner never blocks: it yields what it waits for, so that several share a thread."""

import contextlib
import dataclasses
import json
import math
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from ..air import Air
from ..block import Block, Sink, Source, messages_of
from ..errors import RunError
from ..message import Exchange, Message, Span
from .gathering import Gatherer, as_tuple
from .links import END, Inlet, Outlet, Wait
from .meters import CallLog, LatencyLog, Meter, payload_bytes
from .peers import Parcel, Peers

_GLIMPSE_SECONDS = 0.5
_CALLS_PER_LOOK = 4  # for a newer message, which costs a system call

T = TypeVar("T")
Steps = Generator[Wait | None, None, T]  # None follows each message that is dealt with


class Joiner:
    """Joins bands, and only once for all the blocks of a worker that take the same ones."""

    def __init__(self) -> None:
        self._latest: dict[type[Message], tuple[Message, Message]] = {}

    def __call__(self, bands: list[Message]) -> Message:
        kind = type(bands[0])
        if kind not in self._latest or self._latest[kind][0] is not bands[0]:
            self._latest[kind] = bands[0], kind.joined(bands)
        return self._latest[kind][1]


class Input(NamedTuple):
    bands: list[Inlet | Gatherer]
    newest: bool  # whether to take the latest message, whatever frames it is for
    join: Joiner


class Output(NamedTuple):
    port: str
    outlet: Outlet
    lossy: bool  # whether to skip a message rather than wait
    radio: int | None = None  # the one that it leads to from a central block
    fronthaul: bool = False
    newest: bool = False  # whether its receiver lives on the latest message


class Runner:
    def __init__(self, name: str, block: Block, air: Air, trace: bool, stride: int = 1) -> None:
        """`air` is the whole run's. With `trace`, CPU time and bytes are measured on one call in `stride`."""
        self.name, self.block, self._air = name, block, air
        self.inputs: dict[str, Input] = {}
        self.outputs: dict[type[Message], list[Output]] = {kind: [] for kind in block.outputs.values()}
        self.meter = Meter()
        self.calls = CallLog() if trace else None
        self.latency = LatencyLog() if isinstance(block, Sink) else None
        self.report: dict[str, Any] = {}
        self.definition = self.suspects = ""  # for the message of its failure
        self.glimpse_due = math.inf
        self.enough = False  # ends a source that cannot count the frames in what it sends
        self.moves = 0  # grows with every message in or out
        self.starved_on: Inlet | Gatherer | None = None  # lets the worker pass it by without resuming it
        self.peers: Peers | None = None
        self.lost: tuple[int, ...] = ()  # the radios whose process is gone
        self._held: dict[str, Message] = {}
        self._rests: dict[tuple[str, int], Message] = {}  # by port and band
        self._stride, self._call_count = stride, 0
        self._sent = dict.fromkeys(self.outputs, 0)
        self._answers = dict.fromkeys(block.feedback, 0)
        self.finished = False
        self._messages: Iterator[Message | None] | None = None  # a source's, which outlast a change of edges
        self._latest: dict[type[Message], Message] = {}
        self._lost_messages = False

    def unplug(self) -> None:
        """Forgets its edges, and what was on them."""
        for port in (port for port, each in self.inputs.items() if not (each.newest or port in self.block.feedback)):
            self._held.pop(port, None)
        self.inputs, self.outputs = {}, {kind: [] for kind in self.outputs}
        self.starved_on, self._lost_messages = None, True

    def repeat(self) -> None:
        """Puts on new edges what their receivers cannot do without, and would not be sent again."""
        for kind, outputs in self.outputs.items():
            for output in outputs:
                if output.newest and (latest := self._latest.get(kind)):
                    output.outlet.offer(latest if output.radio is None else latest.at_radio(output.radio, self._air))
                if self.meter.state == "done":
                    output.outlet.offer(END)

    def steps(self) -> Steps[None]:
        """May be abandoned wherever it yields, and begun anew on other edges."""
        if self.meter.state == "done":
            return
        self.meter.state = "working"
        if not self.finished:
            yield from self._stream(self.block) if isinstance(self.block, Source) else self._process()
            self.block.finish()
            self.report, self.finished = _plain_report(self.name, self.block.report()), True
        for outputs in self.outputs.values():
            for output in outputs:
                yield from self._deliver(output, END)
        for port in self.inputs:
            while (yield from self._receive(port)) is not END:
                pass
        self.meter.state = "done"

    def _stream(self, source: Source) -> Steps[None]:
        self._messages = self._messages or iter(source.stream())
        meter, stream = self.meter, self._messages
        while not (self.enough or source.setup.stopping.is_set()):
            start, cpu = time.monotonic(), time.thread_time()
            message = next(stream, END)
            cpu, end = time.thread_time() - cpu, time.monotonic()
            if meter.began_at is not None:
                meter.source_wait += max(end - start - cpu, 0)
            elif message is not None:
                meter.began_at = end - cpu
            self._count_work(end - cpu, end, cpu)
            if message is END:
                break
            if message is not None:
                meter.messages += 1
                yield from self._send(message, weight=bool(self.calls))
            yield None
        if isinstance(stream, Generator):
            stream.close()

    def _process(self) -> Steps[None]:
        lead_port, *side_ports = self.block.inputs
        meter, first_inlet = self.meter, self.inputs[lead_port].bands[0]
        while (lead := (yield from self._receive(lead_port))) is not END:
            meter.messages += 1
            meter.frames += lead.span.count
            meter.end = lead.span.end
            if meter.first is None:
                meter.first = lead.span.first
            if (waiting := first_inlet.waiting()) is not None:
                self.block.setup.waiting = waiting
                meter.queue_sum += waiting
                meter.queue_max = max(meter.queue_max or 0, waiting)
            if side_ports:
                yield from self._with_sides(lead_port, lead, side_ports)
            else:
                yield from self._call(lead.span, lead.absent, {lead_port: lead})
            del lead  # or its samples would be held while waiting for the next
            yield None

    def _with_sides(self, lead_port: str, lead: Message, side_ports: list[str]) -> Steps[None]:
        """Calls the block on each stretch of the lead's frames over which no other input changes."""
        first = lead.span.first
        while first < lead.span.end:
            arguments: dict[str, Message | None] = {}
            exact, end, covered_from = {lead_port: lead}, lead.span.end, first
            for port in side_ports:
                if port not in self.inputs:
                    arguments[port] = None
                elif port in self.block.feedback:
                    arguments[port] = yield from self._answer(port)
                elif self.inputs[port].newest:
                    arguments[port] = yield from self._newest(port)
                else:
                    exact[port] = yield from self._covering(port, first)
                    if exact[port] is END:
                        return
                    covered_from, end = max(covered_from, exact[port].span.first), min(end, exact[port].span.end)
            if covered_from > first:  # the other input's message was lost in a restart
                first = covered_from
                continue
            span = lead.span.part(first, end)
            for port, message in exact.items():
                arguments[port] = message.during(span)
                if message.span.end == end:
                    self._held.pop(port, None)
            yield from self._call(span, lead.absent, arguments)
            first = end

    def _covering(self, port: str, frame: int) -> Steps[Message]:
        held = self._held.get(port)
        while held is None or (held is not END and held.span.end <= frame):
            held = self._held[port] = yield from self._receive(port)
        if (held is END or held.span.first > frame) and not self._lost_messages:
            raise RunError(f"Input '{self.name}.{port}' has nothing for frame {frame}: its sender skipped that frame.")
        return held

    def _newest(self, port: str) -> Steps[Message]:
        if port not in self._held:
            self._held[port] = yield from self._receive(port)
            if self._held[port] is END:
                raise RunError(f"Input '{self.name}.{port}' ended before its first message.")
        self._catch_up(port)
        return self._held[port]

    def _answer(self, port: str) -> Steps[Message | None]:
        """The answer to the last message but one, so that the loop's other half has time. In real time, the newest."""
        if self.block.setup.realtime:
            self._catch_up(port)
            return self._held.get(port)
        while self._answers[port] < self._sent[self.block.outputs[self.block.feedback[port]]] - 1:
            self._held[port] = yield from self._receive(port)
            self._answers[port] += 1
        return self._held.get(port)

    def _catch_up(self, port: str) -> None:
        if self._call_count % _CALLS_PER_LOOK:
            return
        while (message := self.inputs[port].bands[0].take()) is not None and message is not END:
            self._held[port] = message

    def _call(self, span: Span, absent: Sequence[int], arguments: dict[str, Any]) -> Steps[None]:
        self._call_count += 1
        for port in self.block.gathers:
            arguments[port] = arguments[port] and as_tuple(arguments[port])
        weight = self._stride if self.calls and self._call_count % self._stride == 0 else 0
        start, cpu = time.monotonic(), weight and time.thread_time()
        result = self.block.process(**arguments)
        if self.peers and isinstance(result, Generator):
            messages, reply = [], None
            while (item := _resumed(result, reply)) is not END:
                reply = None
                if not isinstance(item, Exchange):
                    messages.append(item)
                    continue
                self._count_work(start, time.monotonic(), weight and weight * (time.thread_time() - cpu))
                reply = yield from self._exchange(self.peers, span, item)
                start, cpu = time.monotonic(), weight and time.thread_time()
        else:
            messages = [result] if isinstance(result, Message) else messages_of(result)
        self._count_work(start, time.monotonic(), weight and weight * (time.thread_time() - cpu))
        if self.latency:
            self.latency.add(span)
            if start >= self.glimpse_due and isinstance(lead := next(iter(arguments.values())), Message):
                self.meter.glimpse = lead.glimpse() | {"latency_ms": self.latency.take_recent()}
                self.glimpse_due = start + _GLIMPSE_SECONDS
            self.meter.blocks += span.count * self.block.air.frame_blocks
            if absent:
                self.meter.count_absent(absent, span.count * self.block.air.frame_blocks)
        for message in messages:
            if absent and isinstance(message, Message) and not message.absent and message.span[:2] == span[:2]:
                message.absent = absent
            yield from self._send(message, weight)

    def _exchange(self, peers: Peers, span: Span, exchange: Exchange) -> Steps[dict[int, Any]]:
        own, meter, reply = self.block.setup.radio or 0, self.meter, {}
        for radio, values in exchange.send.items():
            if radio != own:
                peers.send(radio, Parcel(span, own, values))
                meter.fronthaul_scalars += values.size
                meter.fronthaul_bytes += values.nbytes
                meter.bytes_out += values.nbytes
        for radio in exchange.expect:
            while (found := exchange.send[own] if radio == own else peers.take(radio, span)) is None:
                meter.state, meter.port = "input", f"radio {radio}"
                yield peers.wait
            reply[radio] = found
        meter.state = "working"
        self.moves += 1
        return reply

    def _count_work(self, start: float, end: float, cpu: float) -> None:
        self.meter.work += end - start
        self.meter.cpu += cpu
        self.moves += 1
        if self.calls:
            self.calls.add(start, end)

    def _receive(self, port: str) -> Steps[Message]:
        self.moves += 1
        bands = self.inputs[port].bands
        if len(bands) == 1:
            return bands[0].take() or (yield from self._await(port, bands[0]))
        parts = []
        for band, inlet in enumerate(bands):
            rest = self._rests.pop((port, band), None)
            parts.append(rest or inlet.take() or (yield from self._await(port, inlet)))
        # In real time each band skips on its own what a slow block has no room for.
        while END not in parts and (firsts := [part.span.first for part in parts]) != firsts[:1] * len(parts):
            oldest = firsts.index(min(firsts))
            parts[oldest] = bands[oldest].take() or (yield from self._await(port, bands[oldest]))
        if END not in parts:
            return self.inputs[port].join(self._evened(port, parts))
        for inlet in bands:
            while (inlet.take() or (yield from self._await(port, inlet))) is not END:
                pass
        return END

    def _evened(self, port: str, parts: list[Message]) -> list[Message]:
        """A band that finds a bad radio splits its message alone. The others' further frames wait for the next turn."""
        end = min(part.span.end for part in parts)
        for band, part in enumerate(parts):
            if part.span.end > end:
                self._rests[port, band] = part.during(part.span.part(end, part.span.end))
                parts[band] = part.during(part.span.part(part.span.first, end))
        return parts

    def _await(self, port: str, inlet: Inlet | Gatherer) -> Steps[Message]:
        self.meter.state, self.meter.port, self.starved_on = "input", port, inlet
        while (message := inlet.take()) is None:
            yield inlet.wait
        self.meter.state, self.starved_on = "working", None
        self.moves += 1
        return message

    def _send(self, message: Message, weight: int) -> Steps[None]:
        if type(message) not in self.outputs:
            raise RunError(f"Block '{self.name}' gave {type(message).__name__}, which is not among its outputs.")
        outputs = self.outputs[type(message)]
        self._sent[type(message)] += 1
        parts: dict[int | None, Message] = {None: message}
        for output in outputs:
            if output.radio is not None and output.radio not in parts:
                parts[output.radio] = self._cut(message, output.radio, weight)
            part = parts[output.radio]
            if output.newest:
                self._latest[type(message)] = message
            if weight:
                self.meter.bytes_out += weight * payload_bytes(part)
            if output.outlet.offer(part):
                self.moves += 1
            elif output.lossy:
                self.meter.skipped += 1
                continue
            else:
                yield from self._deliver(output, part)
            if output.fronthaul:
                self.meter.count_fronthaul(part)

    def _cut(self, message: Message, radio: int, weight: int) -> Message:
        """It copies samples, so it counts as the sender's work."""
        start, cpu = time.monotonic(), weight and time.thread_time()
        part = message.at_radio(radio, self._air)
        if self.lost:
            part = dataclasses.replace(part, absent=tuple(sorted({*part.absent, *self.lost})))
        self._count_work(start, time.monotonic(), weight and weight * (time.thread_time() - cpu))
        return part

    def _deliver(self, output: Output, message: Message) -> Steps[None]:
        if not output.outlet.offer(message):
            self.meter.state, self.meter.port, since = "output", output.port, time.monotonic()
            while not output.outlet.offer(message):
                yield output.outlet.wait
            self.meter.state = "working"
            self.meter.output_wait += time.monotonic() - since
        self.moves += 1


def _plain_report(name: str, report: Any) -> dict[str, Any]:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if isinstance(report, dict):
            return json.loads(json.dumps(report, default=lambda value: value.tolist()))
    raise RunError(f"Block '{name}' must report a dict of real numbers, text, lists and dicts.")


def _resumed(steps: Generator[Any, Any, Any], reply: object) -> Any:
    try:
        return steps.send(reply)
    except StopIteration:
        return END
