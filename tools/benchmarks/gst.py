"""`gst` and `gst-paper` on the testbed: their CPU time beside batched NumPy's, and whether they run in real time."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import numpy_gst
from common import Marks, cpu_us_per_block, pooled, rxpipe, spread

from rxpipe import Air, Span
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.uplink import Uplink
from rxpipe.runtime.tuning import keep_freed_memory, streaming
from rxpipe.runtime.wording import latencies

AIR, ROUNDS, POOL_BATCHES, PASSES = Air(training="gst"), 5, 78, 2


def numpy_us_per_block(receive: Callable[[Array], object], pool: list[Array]) -> float:
    """At the better of two batch sizes."""
    costs = []
    for step in 2, AIR.batch_frames:
        start = time.process_time()
        with streaming():
            for frames in pool:
                for first in range(0, len(frames), step):
                    receive(frames[first : first + step])
        costs.append(1e6 * (time.process_time() - start) / (len(pool) * AIR.batch_frames * AIR.frame_blocks))
    return min(costs)


def main() -> None:
    keep_freed_memory()
    marks, uplink = Marks(), Uplink(Scenario(), AIR)
    pool, truths = zip(*(uplink.frames(Span(8 * batch, 8)) for batch in range(POOL_BATCHES)), strict=True)
    direct = (abs(truths[0].direct) ** 2).reshape(AIR.users, AIR.radios, -1).mean(axis=2)
    gains = direct + np.einsum("krii->kr", truths[0].scattered).real / AIR.antennas
    same_passes = f"soft-detector.passes={PASSES}", "soft-detector.least_progress=0"
    contests: dict[str, tuple[tuple[str, ...], Callable[[Array], object], int]] = {
        "gst-paper": ((), lambda frames: numpy_gst.matched_filter(frames, AIR), POOL_BATCHES),
        "gst": (same_passes, lambda frames: numpy_gst.soft_iteration(frames, AIR, gains, PASSES), POOL_BATCHES // 3),
    }
    for name, (keys, receive, batches) in contests.items():
        ours, theirs = [], []
        for _ in range(ROUNDS):
            ours.append(cpu_us_per_block(pooled(*keys, name=name), 1.5))
            theirs.append(numpy_us_per_block(receive, list(pool[:batches])))
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        print(f"{name}: {spread(ours, '.1f')} µs per block, and {spread(theirs, '.1f')} in NumPy")
        marks.check(f"{spread(ratios)} of NumPy's CPU time", statistics.median(ratios) <= 0.5)

        summary = rxpipe("profile", name, "--realtime", "--seconds", 10, "--no-search")
        dropped, hurried = summary["blocks"]["dropped"], summary.get("passes", {}).get("hurried_blocks", 0)
        marks.check(f"real-time factor {summary['realtime_factor']:.2f}", summary["realtime_factor"] >= 1)
        marks.check(f"paced for 10 s: {dropped} blocks dropped, {hurried} hurried", dropped == hurried == 0)
        print(f"Latency: {latencies(summary)}")
    marks.exit()


if __name__ == "__main__":
    main()
