"""The workers of one process."""

import contextlib
import time
from typing import Any, Literal

import msgspec

from ..air import Air
from ..block import Setup, Sink
from ..errors import UsageError
from .meters import Latency, Meter
from .plan import Node, Plan
from .radios import air_of_one_radio
from .registry import block_class
from .runner import Runner
from .state import Keeper
from .switchboard import Switchboard, Wiring
from .tuning import keep_freed_memory, reserve_memory, streaming
from .worker import Signals, Worker

Command = Literal["wait", "go", "enough", "stop", "pause", "rewire", "connect", "close"]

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
    endpoints: dict[str, str] = {}  # at which it listens, until it is connected
    failure: str | None = None
    bad_input: bool = False
    died: bool = False
    log: list[tuple[int, str]] = []


class Crew:
    """Edges that leave the process go by TCP from `host`, if there is one, or else by sockets in `folder`."""

    def __init__(
        self, plan: Plan, workers: list[str], folder: str, succession: Succession | None = None, host: str | None = None
    ) -> None:
        keep_freed_memory()
        self._plan, self._signals, self._folder, self._host = plan, Signals(), folder, host
        self._streaming = contextlib.ExitStack()
        self._cpu_at_go: float | None = None
        self._cpu_seconds = 0.0
        self._finished_at: float | None = None
        nodes = [node for node in plan.nodes if node.worker in workers]
        self._runners = {node.name: self._runner(node) for node in nodes}
        self._setups = {node.name: self._setup(node.name) for node in nodes}
        if succession:
            self._take_over(succession)
        self._wire(Wiring())
        self._workers = [self._worker(name, folder) for name in workers]
        for worker in self._workers:
            worker.start()

    def exchange(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> Status:
        """Carries out the command, waits up to `patience` seconds for news, and tells how things stand.

        "rewire" is for a paused crew. It swaps all edges for empty ones. "connect" joins them to the other crews'.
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
        elif command == "rewire" and wiring:
            self._rewire(wiring)
        elif command == "connect" and wiring:
            self._connect(wiring)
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
        runner = Runner(node.name, block, Air(**self._plan.air), self._plan.trace, stride)
        runner.definition, runner.suspects = node.definition, self._suspects(node)
        if self._plan.monitored and runner.latency:
            runner.glimpse_due = 0.0
        return runner

    def _suspects(self, node: Node) -> str:
        """A bundled block most likely fails on what a user's block has sent it."""
        senders = (self._plan.node(edge.sender) for edge in self._plan.edges if edge.receiver == node.name)
        own = {sender.per_radio or sender.name: sender.definition for sender in senders if sender.definition}
        named = " and ".join(f"'{name}' ({place})" for name, place in own.items())
        return f". Check the messages from {named}." if named and not node.definition else ""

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

    def _wire(self, wiring: Wiring) -> None:
        self._switchboard = Switchboard(self._plan, self._runners, wiring, self._folder, self._host)
        self._endpoints = self._switchboard.endpoints

    def _rewire(self, wiring: Wiring) -> None:
        self._switchboard.close()
        for name, runner in self._runners.items():
            runner.unplug()
            self._setups[name].rewirings = wiring.number
        self._wire(wiring)

    def _connect(self, wiring: Wiring) -> None:
        self._switchboard.connect(wiring.endpoints)
        self._endpoints = {}
        for runner in self._runners.values():
            runner.repeat()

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
            endpoints=self._endpoints,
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
            self._switchboard.close()
        status.findings = {name: Findings.of(runner) for name, runner in self._runners.items()}
        return status
