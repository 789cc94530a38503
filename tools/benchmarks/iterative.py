"""`gevd-iterative`: a pass's cost beside the limit, and whether the testbed runs in real time with all passes."""

import statistics

from common import Marks, pooled, rxpipe, spread
from limit import limit_us_per_block

from rxpipe import Air
from rxpipe.profiling.trials import Trials
from rxpipe.runtime.wording import latencies

ROUNDS, FRAMES = 5, 600


def detector_cost(*assignments: str) -> tuple[float, float]:
    """µs of CPU per block, and passes per block."""
    run = Trials().flat_out(pooled(*assignments, name="gevd-iterative"), 0, FRAMES)
    return 1e6 * run.meters["iterative"].cpu / run.delivered, run.summary()["passes"]["mean"]


def main() -> None:
    marks, each, first, limits = Marks(), [], [], []
    for _ in range(ROUNDS):
        limits.append(limit_us_per_block(Air()))
        (without, _), (cost, passes) = detector_cost("iterative.passes=0"), detector_cost("iterative.least_progress=0")
        first.append(without)
        each.append((cost - without) / passes)
    ratios = [us / limit for us, limit in zip(each, limits, strict=True)]
    print(f"µs per block: {spread(first, '.1f')} up to the first detection, {spread(each, '.1f')} for each pass")
    marks.check(f"a pass costs {spread(ratios, '.1f')} times the limit", statistics.median(ratios) <= 6)

    summary = rxpipe("profile", "gevd-iterative", "--realtime", "--seconds", 20, "--no-search")
    passes, dropped = summary["passes"], summary["blocks"]["dropped"]
    print(f"Real-time factor {summary['realtime_factor']:.2f}, {passes['mean']:.1f} passes a block")
    print(f"Latency: {latencies(summary)}")
    marks.check(f"paced for 20 s: {dropped} blocks dropped", dropped == 0)
    marks.check(f"{passes['hurried_blocks']} blocks with fewer passes allowed", passes["hurried_blocks"] == 0)
    marks.exit()


if __name__ == "__main__":
    main()
