"""`subspace` at the paper's size: CPU time beside batched NumPy's, memory, and latency during refreshes."""

import json
import os
import statistics
import subprocess
import time

from common import RXPIPE, Marks, cpu_us_per_block, pooled, sets, spread
from numpy_subspace import REFRESH_FRAMES, NumpySubspace

from rxpipe import Air, Span
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.uplink import Uplink
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from rxpipe.runtime.tuning import keep_freed_memory, streaming
from rxpipe.runtime.wording import latencies

PAPER, ROUNDS, POOL_BATCHES = "preset=paper", 3, 4
PACED = "air.slot_rate=250", "run.max_delay=0.5"  # frames of 80 ms, which one core takes one by one
PACED_FRAMES = 4 * REFRESH_FRAMES


def numpy_us_per_block(air: Air, assignment: Array, pool: list[Array]) -> float:
    """At the better of two batch sizes, over one refresh."""
    costs = []
    for step in 1, 4:
        receive, start = NumpySubspace(air, assignment), time.process_time()
        with streaming():
            for first in range(0, REFRESH_FRAMES, step):
                batch, row = divmod(first, air.batch_frames)
                receive(first, pool[batch % len(pool)][row : row + step])
        costs.append(1e6 * (time.process_time() - start) / (REFRESH_FRAMES * air.frame_blocks))
    return min(costs)


def peak_memory_gb() -> float:
    """Of a whole run, with its generator and scorer. Its workers are threads."""
    process = subprocess.Popen([RXPIPE, "run", "subspace", "--json", *sets(PAPER)], stdout=subprocess.PIPE)
    assert process.stdout is not None and json.load(process.stdout)["blocks"]["delivered"]
    return os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9


def paced(method: str) -> dict:
    flowgraph = pooled(PAPER, *PACED, f"subspaces.method={method}", name="subspace")
    return run_plan(make_plan(flowgraph, realtime=True, frames=PACED_FRAMES)).summary()


def main() -> None:
    marks = Marks()
    marks.check(f"{(memory := peak_memory_gb()):.2f} GB at the peak", memory < 2)
    keep_freed_memory()
    air = Air.from_table("air", configured("subspace", [PAPER]).table("air"))
    uplink = Uplink(Scenario(model="umi"), air)
    pool = [uplink.frames(Span(batch * air.batch_frames, air.batch_frames))[0] for batch in range(POOL_BATCHES)]
    assignment = uplink.assignment(0)
    assert assignment is not None
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(cpu_us_per_block(pooled(PAPER, name="subspace"), 4))
        theirs.append(numpy_us_per_block(air, assignment, pool))
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    print(f"{spread(ours, '.0f')} µs per block, and {spread(theirs, '.0f')} in NumPy")
    marks.check(f"{spread(ratios)} of NumPy's CPU time", statistics.median(ratios) <= 1 / 3)

    # One refresh by outlier pursuit takes as long as dozens of frames, so waiting for it could not go unseen.
    runs = {method: paced(method) for method in ("none", "tyler", "pursuit")}
    for method, summary in runs.items():
        dropped, late = summary["blocks"]["dropped"], summary["latency_ms"]["p99"] / runs["none"]["latency_ms"]["p99"]
        marks.check(f"paced, {method}: {dropped} dropped; {latencies(summary)}", dropped == 0 and late < 1.5)
    marks.exit()


if __name__ == "__main__":
    main()
