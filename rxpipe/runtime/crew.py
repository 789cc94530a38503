"""The workers of one process."""

import contextlib
import time
from collections import deque
from typing import Any, Literal

import msgspec
import zmq

from ..air import Air
from ..block import Setup, Sink
from ..errors import UsageError
from ..message import Message
from .gathering import Gatherer
from .links import Inlet, Link, Outlet, queue_depth
from .meters import Latency, Meter
from .plan import Edge, Node, Plan
from .radios import air_of_one_radio
from .registry import block_class
from .runner import Input, Joiner, Output, Runner
from .state import Keeper
from .tuning import keep_freed_memory, reserve_memory, streaming
from .worker import Signals, Worker

Command = Literal["wait", "go", "enough", "stop", "pause", "rewire", "close"]

_GRACE_SECONDS = 2.0
_REALTIME_STRIDE = 7  # measuring every call would show in the latency; 7 shares no factor with a batch
_MOST_RESERVED_BYTES = 2**27


class Findings(msgspec.Struct):
    """What is known of a block once it has ended."""

    report: dict[str, Any]
    latency: Latency | None
    calls: list[tuple[float, float]] = []
    calls_forgotten: bool = False

    @classmethod
    def of(cls, runner: Runner) -> "Findings":
        latency, log = runner.latency.summary() if runner.latency else None, runner.calls
        return cls(runner.report, latency, log.calls(), log.overflowed) if log else cls(runner.report, latency)


class Succession(msgspec.Struct):
    """What a process is told that takes the place of a dead one."""

    began_at: float
    meters: dict[str, Meter]  # as last seen
    written: list[str]  # the files that this run has written


class Status(msgspec.Struct):
    ready: bool = False
    paused: bool = False
    ending: bool = False  # whether a block has seen the stream's end
    places: list[tuple[str, int]] = []  # of the workers that are going
    finished_at: float | None = None
    cpu_seconds: float = 0.0  # since "go"
    moves: int = 0
    meters: dict[str, Meter] = {}
    findings: dict[str, Findings] = {}  # after "close"
    failure: str | None = None
    bad_input: bool = False
    died: bool = False
    log: list[tuple[int, str]] = []


class Crew:
    """`folder` holds the sockets of edges that leave the process."""

    def __init__(self, plan: Plan, workers: list[str], folder: str, succession: Succession | None = None) -> None:
        keep_freed_memory()
        self._plan, self._signals, self._folder = plan, Signals(), folder
        self._streaming = contextlib.ExitStack()
        self._cpu_at_go: float | None = None
        self._cpu_seconds = 0.0
        self._finished_at: float | None = None
        nodes = [node for node in plan.nodes if node.worker in workers]
        self._runners = {node.name: self._runner(node) for node in nodes}
        self._joiners = {name: Joiner() for name in workers}
        self._setups = {node.name: self._setup(node.name) for node in nodes}
        if succession:
            self._take_over(succession)
        self._wire(0)
        self._workers = [self._worker(name, folder) for name in workers]
        for worker in self._workers:
            worker.start()

    def exchange(self, command: Command, patience: float = 0.0, wiring: int = 0) -> Status:
        """Carries out the command, waits up to `patience` seconds for news, and tells how things stand.

        "rewire" is for a paused crew. It swaps all edges for empty ones, which meet those of the same `wiring`.
        """
        if command == "go" and self._cpu_at_go is not None:
            self._signals.go.set()
        elif command == "go":
            self._streaming.enter_context(streaming())
            if self._plan.realtime:
                reserve_memory(self._queued_bytes())
            self._cpu_at_go = time.process_time()
            self._signals.go.set()
        elif command == "enough":
            for runner in self._runners.values():
                runner.enough = True
        elif command == "stop":
            self._signals.stopping.set()
        elif command == "pause":
            self._signals.go.clear()
        elif command == "rewire":
            self._rewire(wiring)
        elif command == "close":
            return self._close()
        if self._signals.news.wait(patience):
            self._signals.news.clear()
        return self._status()

    def _runner(self, node: Node) -> Runner:
        stride = _REALTIME_STRIDE if self._plan.realtime and not node.slow else 1
        cls = block_class(node.location)
        mute = type("Muted", (Sink,), {"inputs": cls.inputs, "process": lambda self, **inputs: None})
        block = mute() if node.muted else cls(**node.settings)
        return Runner(node.name, block, Air(**self._plan.air), self._plan.trace, stride)

    def _worker(self, name: str, folder: str) -> Worker:
        runners = [self._runners[node.name] for node in self._plan.urgent_first() if node.worker == name]
        return Worker(name, runners, self._setups.__getitem__, self._signals, Keeper(self._plan, name, folder))

    def _queued_bytes(self) -> int:
        """About what waits in this process after a stall."""
        air, nodes = Air(**self._plan.air), [self._plan.node(name) for name in self._runners]
        frames = self._plan.run["max_delay"] / air.frame_seconds
        return 0 if all(node.slow for node in nodes) else min(int(4 * frames * air.frame_samples), _MOST_RESERVED_BYTES)

    def _setup(self, name: str) -> Setup:
        plan, node, air = self._plan, self._plan.node(name), Air(**self._plan.air)
        ports = {e.output for e in plan.edges if e.sender == name} | {e.input for e in plan.edges if e.receiver == name}
        return Setup(
            air_of_one_radio(air) if node.per_radio else air,
            plan.realtime,
            plan.frames,
            plan.run["max_delay"],
            frozenset(ports),
            range(*node.band) if node.band else None,
            stopping=self._signals.stopping,
            radio=node.radio,
        )

    def _take_over(self, succession: Succession) -> None:
        for name, runner in self._runners.items():
            runner.meter = msgspec.structs.replace(succession.meters.get(name, runner.meter), state="starting")
            setup = self._setups[name]
            setup.dropped.update(runner.meter.dropped)
            setup.began_at = succession.began_at
            setup.continued = any(str(path) in succession.written for path in runner.block.files())

    def _wire(self, wiring: int) -> None:
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 2 * len(self._plan.edges) + 1)
        for number, edge in enumerate(self._plan.edges):
            self._open(edge, self._folder, wiring * len(self._plan.edges) + number)

    def _rewire(self, wiring: int) -> None:
        self._context.destroy()
        for runner in self._runners.values():
            runner.unplug()
        self._wire(wiring)
        for runner in self._runners.values():
            runner.repeat()

    def _open(self, edge: Edge, folder: str, number: int) -> None:
        plan, sender, receiver = self._plan, self._runners.get(edge.sender), self._runners.get(edge.receiver)
        if not (sender or receiver):
            return
        handover: deque[Message] | None = deque() if sender and receiver else None
        address = f"ipc://{folder}/{number}" if handover is None else f"inproc://{number}"
        start, end = plan.node(edge.sender), plan.node(edge.receiver)
        kind = block_class(end.location).inputs[edge.input]
        link = Link(address, queue_depth(plan, edge), kind, handover, start.worker == end.worker)
        newest = plan.realtime and start.slow and not end.slow and not edge.lead
        if receiver:
            bands = receiver.inputs.setdefault(edge.input, Input([], newest, self._joiners[end.worker])).bands
            if start.radio == 0 and not end.per_radio:
                bands.append(Gatherer(f"{end.name}.{edge.input}", skips=plan.realtime and (start.slow or end.slow)))
            (bands[0].inlets if bands and isinstance(bands[0], Gatherer) else bands).append(Inlet(self._context, link))
        if sender:
            lossy = plan.realtime and end.slow and not start.slow and edge.lead
            radio = None if start.per_radio else end.radio
            output = Output(edge.output, Outlet(self._context, link), lossy, radio, edge.fronthaul, newest)
            sender.outputs[sender.block.outputs[edge.output]].append(output)

    def _status(self) -> Status:
        ends = [worker.finished_at for worker in self._workers if worker.finished_at is not None]
        if self._cpu_at_go is not None and self._finished_at is None:
            self._cpu_seconds = time.process_time() - self._cpu_at_go
        if len(ends) == len(self._workers):
            self._finished_at = max(ends)
        failure = next(iter(self._signals.failures), None)
        return Status(
            ready=all(worker.ready for worker in self._workers),
            paused=all(worker.paused or worker.finished_at is not None for worker in self._workers),
            ending=any(runner.finished for runner in self._runners.values()),
            places=[worker.place for worker in self._workers if not worker.paused and worker.finished_at is None],
            finished_at=self._finished_at,
            cpu_seconds=self._cpu_seconds,
            moves=sum(runner.moves for runner in self._runners.values()),
            meters={
                name: msgspec.structs.replace(runner.meter, dropped=dict(self._setups[name].dropped))
                for name, runner in self._runners.items()
            },
            failure=None if failure is None else str(failure),
            bad_input=isinstance(failure, UsageError),
        )

    def _close(self) -> Status:
        for signal in self._signals.stopping, self._signals.closing, self._signals.go:
            signal.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for worker in self._workers:
            worker.join(max(deadline - time.monotonic(), 0) if worker.ready else 0.1)
        status = self._status()
        self._streaming.close()
        # A block that is stuck keeps its thread, and that thread may come back to its sockets.
        if not any(worker.is_alive() for worker in self._workers):
            self._context.destroy()
        status.findings = {name: Findings.of(runner) for name, runner in self._runners.items()}
        return status
