"""The runs that make up a profile."""

import copy
import dataclasses
import gc
import math
import statistics
from collections.abc import Callable
from pathlib import Path

from ..air import Air
from ..runtime.flowgraph import Flowgraph
from ..runtime.outcome import Outcome
from ..runtime.plan import Plan
from ..runtime.planner import make_plan
from ..runtime.supervisor import run_plan
from ..runtime.wiring import block_names

ENDLESS = 2**50  # frames

_LEAST_POOL_BYTES, _MOST_POOL_BYTES = 2**28, 2**30
_SCORED_SHARE = 31  # one batch in this many; a prime, so that in time it visits the whole pool
_TRIAL_SECONDS = 2.0
_PRECISION = 1.06


def _pool_bytes() -> int:
    """At least twice the largest cache, where the system tells its size."""
    sizes = [path.read_text().strip() for path in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")]
    largest = max((int(size[:-1]) * 1024 for size in sizes if size.endswith("K")), default=0)
    return min(max(2 * largest, _LEAST_POOL_BYTES), _MOST_POOL_BYTES)


def replayed(flowgraph: Flowgraph) -> Flowgraph:
    """The flowgraph with its generator's frames in a pool, and a sample of them scored."""
    pooled, plan = copy.deepcopy(flowgraph), make_plan(flowgraph)
    air = Air(**plan.air)
    batch_bytes = air.batch_frames * air.frame_length * air.channels * (4 if _sends_integers(plan) else 8)
    pooled.tables.setdefault("source", {})["block"] = "replay"
    pooled.overrides.get("source", {}).pop("block", None)
    pooled.tables.setdefault("air", {}).setdefault(
        "period_frames", math.ceil(_pool_bytes() / batch_bytes) * air.batch_frames
    )
    if "scorer" in block_names(flowgraph.connect) and "warmup_blocks" not in flowgraph.table("scorer"):
        pooled.tables.setdefault("scorer", {}).setdefault("every", _SCORED_SHARE)
    return pooled


def _sends_integers(plan: Plan) -> bool:
    return plan.node("source").settings.get("sample_type") == "ci16"


def can_replay(flowgraph: Flowgraph) -> bool:
    kind = flowgraph.table("source").get("block", "generator")
    return "source" in block_names(flowgraph.connect) and kind in ("generator", "replay")


def emptied(flowgraph: Flowgraph) -> Flowgraph:
    """The same source and placement, and no receiver."""
    tables = {name: flowgraph.table(name) for name in ("air", "traffic", "run", "source")}
    run = {key: value for key, value in tables["run"].items() if key not in ("cluster", "groups")}
    tables |= {"run": run | {"bands": 1}, "sink": {"block": "iq-discard"}}
    if "fft_size" in tables["air"]:
        return Flowgraph("empty", ["source -> sink"], tables | {"sink": {"block": "waveform-discard"}})
    return Flowgraph("empty", ["source -> framer -> sink"], tables)


def kept_up(outcome: Outcome) -> bool:
    """Nothing dropped, and no backlog at the end that a longer run would have to drop."""
    if outcome.dropped or not outcome.latency:
        return False
    means = [mean for _, mean, _ in outcome.latency.moments]
    return statistics.median(means[-max(len(means) // 10, 1) :]) < 1e3 * outcome.plan.run["max_delay"] / 5


@dataclasses.dataclass
class Trials:
    """Runs flowgraphs, and tells `announce` the title and the state of each. Ctrl-C ends them all."""

    announce: Callable[[str, Outcome], None] = lambda title, outcome: None
    report_interrupted: bool = False  # return a run that Ctrl-C ended

    def flat_out(self, flowgraph: Flowgraph, seconds: float, frames: int | None = None) -> Outcome:
        """For some frames, or else for `seconds` by the clock."""
        plan = make_plan(flowgraph, frames=frames or ENDLESS)
        return self.run("Flat out", plan, lambda outcome: frames is None and outcome.wall_seconds >= seconds)

    def paced(self, title: str, flowgraph: Flowgraph, seconds: float, frames: int | None = None) -> Outcome:
        return self.run(title, _paced_plan(flowgraph, seconds, frames))

    def widest_band(self, flowgraph: Flowgraph, realtime_factor: float) -> int:
        """The most subcarriers at which a paced trial keeps up, or 0. `flowgraph` is not yet replayed."""
        plan = make_plan(flowgraph)
        air, narrowest = Air(**plan.air), plan.run["bands"]
        most = min(_MOST_POOL_BYTES // 8 // (air.frame_samples // air.frame_blocks), 2**16) // 8
        if air.fft_size:
            most = min(most, (air.fft_size - air.skip_dc) // air.block_subcarriers)

        def sustains(blocks: int) -> bool:
            wider = copy.deepcopy(flowgraph)
            wider.set(f"air.subcarriers={blocks * air.block_subcarriers}")
            for tables in wider.tables, wider.overrides:
                tables.get("air", {}).pop("period_frames", None)
            title = f"Trying {blocks * air.block_subcarriers} subcarriers"
            # One stall of the machine can spoil a trial that the receiver would have passed.
            trial = _paced_plan(replayed(wider), _TRIAL_SECONDS)
            return any(kept_up(self.run(title, trial, lambda outcome: bool(outcome.dropped))) for _ in range(2))

        guess = round(air.frame_blocks * realtime_factor)
        return widest(sustains, guess, narrowest, max(most, narrowest)) * air.block_subcarriers

    def run(self, title: str, plan: Plan, enough: Callable[[Outcome], bool] = lambda _: False) -> Outcome:
        def watch(outcome: Outcome) -> bool:
            self.announce(title, outcome)
            return enough(outcome)

        gc.collect()  # the last run's buffers
        plan.trace = True
        outcome = run_plan(plan, watch)
        if outcome.interrupted and not self.report_interrupted:
            raise KeyboardInterrupt
        return outcome


def _paced_plan(flowgraph: Flowgraph, seconds: float, frames: int | None = None) -> Plan:
    plan = make_plan(flowgraph, realtime=True)
    plan.frames = frames or max(round(seconds / Air(**plan.air).frame_seconds), 1)
    return plan


def widest(sustains: Callable[[int], bool], guess: int, least: int, most: int) -> int:
    """The largest width that passes, to a few per cent, or 0 if not even `least` does."""
    good, bad, step = 0, most + 1, 1.15
    width = min(max(guess, least), most)
    while True:
        good, bad = (width, bad) if sustains(width) else (good, width)
        if bad <= max(good * _PRECISION, good + 1, least):
            return good
        if bad > most:
            width = min(math.ceil(good * step), most)
        elif good == 0:
            width = max(math.floor(bad / step), least)
        else:
            width = (good + bad) // 2
        step *= step
