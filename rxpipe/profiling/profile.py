"""What the profiler's runs add up to."""

import dataclasses
from collections import defaultdict
from typing import Any

from ..runtime.outcome import Outcome
from ..runtime.plan import Node

_SATURATED = 0.7  # share of the time; a worker that is busy for less holds nothing up
_DROP_KEYS = ("blocks", "dropped_by_cause", "late_behind", "stream_seconds", "latency_ms")


@dataclasses.dataclass
class BlockCost:
    """Shares are of the run's wall time. Waiting for input includes waiting for a turn on the worker."""

    name: str
    worker: str
    working: float
    waiting_for_input: float
    waiting_for_output: float
    cpu_us_per_block: float
    queue_mean: float | None  # None on an edge between processes
    queue_max: int | None
    bytes_out: int
    skipped_messages: int


@dataclasses.dataclass
class Profile:
    """`main` is the run that is taken apart: the paced one or the one flat out."""

    main: Outcome
    flat_out: Outcome | None
    paced: Outcome | None = None
    empty: Outcome | None = None
    widest_subcarriers: int | None = None

    @property
    def realtime_factor(self) -> float | None:
        run = self.flat_out
        return run.speed if run and run.delivered else None

    @property
    def cpu_us_per_block(self) -> float | None:
        run = self.flat_out or self.main
        return 1e6 * run.cpu_seconds / run.delivered if run.delivered else None

    def costs(self) -> list[BlockCost]:
        """A row for each block. The radios' instances of one share a row."""
        plan = self.main.plan
        instances: dict[str, list[Node]] = defaultdict(list)
        for node in plan.nodes:
            instances[plan.shown_name(node)].append(node)
        return [self._cost(node, instances[node.name]) for node in plan.merged().nodes]

    def _cost(self, shown: Node, instances: list[Node]) -> BlockCost:
        run = self.main
        wall, blocks = max(run.wall_seconds, 1e-9), max(run.delivered, 1)
        meters = [run.meters[node.name] for node in instances]
        # Instances that take turns add up. Of those that work side by side, the busiest counts.
        busiest, side_by_side = max(meters, key=lambda meter: meter.work), instances[0].worker != shown.worker
        work = busiest.work if side_by_side else sum(meter.work for meter in meters)
        queued = [(m.queue_sum / m.messages, m.queue_max) for m in meters if m.queue_max is not None]
        return BlockCost(
            shown.name,
            shown.worker,
            working=min(work / wall, 1),
            waiting_for_input=max(1 - (work + busiest.output_wait) / wall, 0),
            waiting_for_output=min(busiest.output_wait / wall, 1),
            cpu_us_per_block=1e6 * sum(meter.cpu for meter in meters) / blocks,
            queue_mean=max((mean for mean, _ in queued), default=None),
            queue_max=max((most for _, most in queued), default=None),
            bytes_out=sum(meter.bytes_out for meter in meters),
            skipped_messages=sum(meter.skipped for meter in meters),
        )

    def bottleneck(self) -> tuple[str, str]:
        """The busiest block of the busiest worker, and a sentence about it. In real time slow blocks do not count."""
        plan = self.main.plan.merged()
        costs = [cost for cost in self.costs() if not (plan.realtime and plan.node(cost.name).slow)]
        loads: dict[str, float] = defaultdict(float)
        for cost in costs:
            loads[cost.worker] += cost.working
        worker, load = max(loads.items(), key=lambda entry: entry[1])
        block = max((cost for cost in costs if cost.worker == worker), key=lambda cost: cost.working)
        facts = f"it works {block.working:.0%} of the time, and its worker '{worker}' {min(load, 1):.0%}"
        starved = any(meter.source_wait > self.main.wall_seconds / 2 for meter in self.main.meters.values())
        if load < _SATURATED and self.main.behind:
            name = self.main.behind.most_common(1)[0][0]
            return name, f"No worker is always busy, but frames were dropped while {name} was behind."
        if load < _SATURATED and (plan.realtime or starved):
            return block.name, f"The input sets the pace. The first bottleneck would be {block.name}: {facts}."
        return block.name, f"The bottleneck is {block.name}: {facts}.{_advice(plan.node(block.name))}"

    def summary(self) -> dict[str, Any]:
        name, sentence = self.bottleneck()
        paced = self.paced and {key: value for key, value in self.paced.summary().items() if key in _DROP_KEYS}
        return self.main.summary() | {
            "realtime_factor": self.realtime_factor,
            "cpu_us_per_block": self.cpu_us_per_block,
            "bottleneck": name,
            "verdict": sentence,
            "per_block": [dataclasses.asdict(cost) for cost in self.costs()],
            "paced": paced,
            "empty_latency_ms": self.empty and self.empty.summary()["latency_ms"],
            "widest_subcarriers": self.widest_subcarriers,
        }


def _advice(node: Node) -> str:
    if node.slow:
        return " It is on the slow path, for which nothing waits in real time."
    if node.splits and not node.per_radio:
        return " With cores to spare, raise run.bands."
    return ""
