"""What the benchmarks share."""

import json
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rxpipe.profiling.trials import ENDLESS, Trials, replayed
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.flowgraph import Flowgraph
from rxpipe.runtime.outcome import Outcome
from rxpipe.runtime.planner import make_plan

RXPIPE = str(Path(sys.executable).with_name("rxpipe"))
SETTLING_FRAMES = 400


def sets(*assignments: str) -> list[str]:
    return [word for assignment in assignments for word in ("--set", assignment)]


def rxpipe(*arguments: object) -> dict[str, Any]:
    """A command's summary."""
    return json.loads(
        subprocess.run([RXPIPE, *map(str, arguments), "--json"], check=True, stdout=subprocess.PIPE).stdout
    )


def pooled(*assignments: str, name: str = "gevd") -> Flowgraph:
    return replayed(configured(name, list(assignments)))


def cpu_us_per_block(flowgraph: Flowgraph, seconds: float) -> float:
    """Over `seconds` that follow the first frames."""
    readings: list[tuple[float, float, int]] = []

    def enough(run: Outcome) -> bool:
        if run.frames >= SETTLING_FRAMES:
            readings.append((run.wall_seconds, run.cpu_seconds, run.delivered))
        return bool(readings) and run.wall_seconds >= readings[0][0] + seconds

    Trials().run("", make_plan(flowgraph, frames=ENDLESS), enough)
    (_, cpu, blocks), (_, later_cpu, later_blocks) = readings[0], readings[-1]
    return 1e6 * (later_cpu - cpu) / (later_blocks - blocks)


def memory_mb() -> float:
    """Of this process and those that it started."""
    children = [pid for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()]
    lines = (line for pid in ("self", *children) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) * 1024 / 1e6


def spread(values: Sequence[float], form: str = ".2f") -> str:
    """The median of the rounds, and their range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


class Marks:
    """Prints verdicts. A script exits with 1 if one is a miss."""

    def __init__(self) -> None:
        self.missed = False

    def check(self, claim: str, holds: bool) -> None:
        print(f"{'meets ' if holds else 'MISSES'}  {claim}", flush=True)
        self.missed |= not holds

    def exit(self) -> None:
        sys.exit(int(self.missed))
