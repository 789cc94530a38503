"""How a run stands, and its summary."""

import dataclasses
from collections import Counter
from typing import Any

from ..air import Air
from .crew import Findings
from .meters import Latency, Meter
from .plan import Plan

SUMMARY_VERSION = 1


@dataclasses.dataclass
class Outcome:
    plan: Plan
    started_at: float = 0.0  # time.monotonic() when the stream began
    wall_seconds: float = 0.0
    cpu_seconds: float = 0.0
    meters: dict[str, Meter] = dataclasses.field(default_factory=dict)
    findings: dict[str, Findings] = dataclasses.field(default_factory=dict)
    behind: Counter[str] = dataclasses.field(default_factory=Counter)  # late blocks, by the block that was busiest
    restarts: Counter[str] = dataclasses.field(default_factory=Counter)  # by worker
    processes: dict[str, int] = dataclasses.field(default_factory=dict)  # the ids of workers that are apart
    actors: list[tuple[list[str], str, int]] = dataclasses.field(default_factory=list)  # workers, host and process
    interrupted: bool = False
    cut_short: bool = False  # by Ctrl-C or the watcher

    @property
    def air(self) -> Air:
        return Air(**self.plan.air)

    @property
    def _sink(self) -> str | None:
        """The one at which the stream is counted."""
        sinks = [node.name for node in self.plan.nodes if node.sink]
        return "sink" if "sink" in sinks else next(iter(sinks), None)

    @property
    def sink_meter(self) -> Meter:
        return self.meters.get(self._sink or "", Meter())

    @property
    def delivered(self) -> int:
        meter = self.sink_meter
        return meter.blocks - sum(meter.dropped.values())

    @property
    def degraded(self) -> int:
        return min(self.sink_meter.degraded, self.delivered)

    @property
    def absent_by_radio(self) -> list[int]:
        absent = self.sink_meter.absent
        return [min(absent.get(radio, 0), self.degraded) for radio in range(self.air.radios)]

    @property
    def dropped(self) -> Counter[str]:
        """Blocks, by cause. Radios send for the same frames, so the last speaks for all."""
        nodes = (node for node in self.plan.nodes if node.radio in (None, self.plan.air["radios"] - 1))
        on_the_way = (node.name for node in nodes if not node.sink or node.name == self._sink)
        counted = sum((Counter(self.meters[name].dropped) for name in on_the_way), Counter[str]())
        if not (self.restarts and self.findings):
            return self._withheld() + counted
        offered = self._frames_offered()
        if offered is None:
            return counted + Counter(restart=self._withheld().total())
        return counted + Counter(restart=offered * self.air.frame_blocks - self.delivered - counted.total())

    def _frames_offered(self) -> int | None:
        """By the frames' numbers, as a process takes its last counts with it."""
        paced = any(self.meters[node.name].paced for node in self.plan.nodes)
        if paced and not self.cut_short and not self.air.fft_size:
            return self.expected_frames
        for edge in self.plan.edges:
            if edge.lead and edge.input == "slots" and (meter := self.meters[edge.receiver]).first is not None:
                return -(-meter.end // self.air.block_slots) - meter.first // self.air.block_slots
        return None

    def _withheld(self) -> Counter[str]:
        """Once the run has ended, what blocks on the way to the sink took in, and neither passed on nor counted."""
        feeder = {edge.receiver: edge.sender for edge in self.plan.edges if edge.lead}
        lost: Counter[str] = Counter()
        receiver = self._sink if self.findings else None
        unframed = {node.name for node in self.plan.nodes if node.source or node.front_end}
        while receiver in feeder and (name := feeder[receiver]) in feeder and feeder[name] not in unframed:
            frames = self.meters[name].frames - self.meters[receiver].frames
            cause = f"withheld by {self.plan.node(name).per_radio or name}"
            lost[cause] = frames * self.air.frame_blocks - sum(self.meters[name].dropped.values())
            receiver = name
        return +lost

    @property
    def speed(self) -> float:
        """Seconds of stream delivered in a second."""
        return self.delivered / self.air.frame_blocks * self.air.frame_seconds / max(self.wall_seconds, 1e-9)

    @property
    def frames(self) -> int:
        return (self.delivered + self.dropped.total()) // self.air.frame_blocks

    @property
    def expected_frames(self) -> int | None:
        return next(self.meters[node.name].expected_frames for node in self.plan.nodes if node.source)

    @property
    def stream_seconds(self) -> float:
        return self.frames * self.air.frame_seconds

    @property
    def latency(self) -> Latency | None:
        return self.findings[self._sink].latency if self._sink in self.findings else None

    def summary(self) -> dict[str, Any]:
        latency, dropped = self.latency, self.dropped
        summary = {
            "version": SUMMARY_VERSION,
            "flowgraph": self.plan.name,
            "air": self.plan.air,
            "blocks": {"delivered": self.delivered, "degraded": self.degraded, "dropped": dropped.total()},
            "absent_by_radio": self.absent_by_radio,
            "dropped_by_cause": dict(dropped),
            "late_behind": dict(self.behind),
            "restarts": dict(self.restarts),
            "stream_seconds": self.stream_seconds,
            "wall_seconds": self.wall_seconds,
            "cpu_seconds": self.cpu_seconds,
            "latency_ms": {key: latency and latency.at(p) for key, p in (("p50", 50), ("p99", 99), ("max", 100))},
            "interrupted": self.interrupted,
        }
        if any(node.per_radio for node in self.plan.nodes):
            summary |= {"fronthaul": self._fronthaul(), "per_radio": self._radio_reports()}
        if self.actors:
            summary["actors"] = [{"workers": workers, "host": host} for workers, host, _ in self.actors]
        reports = [found.report for name, found in self.findings.items() if not self.plan.node(name).per_radio]
        return summary | {key: value for report in reports for key, value in report.items() if key not in summary}

    def _fronthaul(self) -> dict[str, float | None]:
        meters, blocks = self.meters.values(), self.delivered
        return {
            "scalars_per_block": sum(meter.fronthaul_scalars for meter in meters) / blocks if blocks else None,
            "bytes_per_block": sum(meter.fronthaul_bytes for meter in meters) / blocks if blocks else None,
        }

    def _radio_reports(self) -> dict[str, list[dict[str, Any]]]:
        reports: dict[str, list[dict[str, Any]]] = {}
        for node in self.plan.nodes:
            if node.per_radio and node.name in self.findings:
                reports.setdefault(node.per_radio, []).append(self.findings[node.name].report)
        return {name: each for name, each in reports.items() if any(each)}
