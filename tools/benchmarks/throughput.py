"""CPU time per coherence block of the whole `gevd` flowgraph from memory, beside the limit, NumPy and Sionna.

The contenders take turns for some rounds, since a shared machine changes its pace. Ratios are within a round.
Times are those of a settled stream, without the extra learning of its first frames.
"""

import argparse
import importlib.util
import statistics
import time
from collections import defaultdict
from collections.abc import Callable

from common import Marks, cpu_us_per_block, pooled, spread
from limit import limit_us_per_block
from numpy_receiver import REFRESH_FRAMES, NumpyReceiver
from threadpoolctl import threadpool_limits

from rxpipe import Air, Setup
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.messages import Truth
from rxpipe.blocks.sources.replay import Replay
from rxpipe.runtime.flowgraph import Flowgraph
from rxpipe.runtime.planner import make_plan

WORKLOADS = {
    "testbed": ["air.subcarriers=1200"],
    "agora": ["air.subcarriers=1200", "air.radios=16", "air.users=16"],
    "paper": ["air.subcarriers=1200", "air.radios=16", "air.antennas=16", "air.users=32", "clusters.serving=4"],
}

Receive = Callable[[Truth, Array], object]


def numpy_receiver(air: Air) -> Receive:
    receiver = NumpyReceiver(air, settled=True)
    return lambda truth, samples: receiver.process(truth.span.first, samples)


def sionna_detector(air: Air) -> Receive:
    """Detection alone, and told the channels: Sionna has no estimator that learns its statistics."""
    import torch
    from sionna.phy.mimo import lmmse_matrix

    torch.set_num_threads(1)

    def detect(truth: Truth, samples: Array) -> object:
        h = torch.from_numpy(truth.channels).flatten(0, 1).transpose(1, 2)
        cut = torch.from_numpy(samples).unflatten(2, (air.frame_blocks, air.block_subcarriers)).transpose(1, 2)
        combiners = lmmse_matrix(h).unflatten(0, cut.shape[:2])  # the generator's noise has power 1
        # Frame by frame, so that the rearranged samples are still in the cache.
        blocks = (air.frame_blocks, air.block_samples, air.channels)
        return [
            y.reshape(blocks)[:, air.pilot_length :] @ g.transpose(1, 2) for y, g in zip(cut, combiners, strict=True)
        ]

    return detect


def peer_us_per_block(make: Callable[[Air], Receive], flowgraph: Flowgraph, seconds: float) -> float:
    plan = make_plan(flowgraph)
    air, source = Air(**plan.air), Replay(**plan.node("source").settings)
    source.start(Setup(air, frames=2**40))
    receive, stream, blocks = make(air), source.stream(), 0
    with threadpool_limits(1):
        start = time.process_time()
        while time.process_time() - start < seconds or blocks % (REFRESH_FRAMES * air.frame_blocks):
            truth, slots = next(stream), next(stream)
            receive(truth, slots.samples.reshape(truth.span.count, air.block_slots, *slots.samples.shape[1:]))
            blocks += truth.span.count * air.frame_blocks
        return 1e6 * (time.process_time() - start) / blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", action="append", choices=WORKLOADS, help="by default all")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=5, help="for each contender in each round")
    arguments, marks = parser.parse_args(), Marks()
    peers = {"NumPy receiver": numpy_receiver}
    if importlib.util.find_spec("sionna"):
        peers["Sionna, channels given"] = sionna_detector
    else:
        print("Sionna is not installed, and is left out.")
    for name in arguments.workload or WORKLOADS:
        flowgraph, times = pooled(*WORKLOADS[name]), defaultdict(list)
        air = Air(**make_plan(flowgraph).air)
        for _ in range(arguments.rounds):
            before = limit_us_per_block(air)
            times["rxpipe"].append(cpu_us_per_block(flowgraph, arguments.seconds))
            times["limit"].append((before + limit_us_per_block(air)) / 2)
            for peer, make in peers.items():
                times[peer].append(peer_us_per_block(make, flowgraph, arguments.seconds))
        ratios = {who: [us / limit for us, limit in zip(times[who], times["limit"], strict=True)] for who in times}
        print(f"\n{name:26}{'µs per block':28}times the limit")
        for who in "limit", "rxpipe", *peers:
            print(f"  {who:24}{spread(times[who], '.1f'):28}{spread(ratios[who])}", flush=True)
        if name == "testbed":
            marks.check("at most 3 times the limit", statistics.median(ratios["rxpipe"]) <= 3)
    marks.exit()


if __name__ == "__main__":
    main()
