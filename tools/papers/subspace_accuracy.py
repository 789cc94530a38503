"""The flowgraph `subspace` at the paper's size, from the stream alone, beside a receiver with ideal knowledge.

That receiver is the paper's: it is told the channels of the served pairs, the other gains and the noise, and decodes
the same samples. Exits with 1 if a mark is missed.
"""

import argparse
import logging
import sys

import numpy as np
from subspace_drop import Drop

from rxpipe import Setup, Span
from rxpipe.blocks.messages import Frames
from rxpipe.blocks.sinks.scorer import Scorer
from rxpipe.blocks.subspace.cluster_combiner import ClusterCombiner
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

FRAMES = 384  # the later half is scored
WHITE = "subspaces.residual=white"
RECEIVERS = {
    "default": ("subspace",),
    "Tyler, white residual": ("subspace", WHITE),
    "pilot matching": ("pilot-matching",),
    "paper's method": ("subspace", "subspaces.method=pursuit", WHITE),
}
MARKS = {
    ("grid", "paper's method"): 0.98,
    ("grid", "default"): 0.96,
    ("off-grid", "default"): 0.94,
    ("array", "default"): 0.94,
}


def ideal_rate(keys: list[str], frames: int) -> float:
    drop, combiner, scorer = Drop(*keys), ClusterCombiner(), Scorer(warmup_blocks=0)
    for block in combiner, scorer:
        block.start(Setup(drop.air))
    for first in range(frames // 2, frames, drop.air.batch_frames):
        samples, truth = drop.uplink.frames(Span(first, drop.air.batch_frames))
        scorer.process(next(combiner.process(drop.known(truth, "ideal"), Frames(truth.span, samples))), truth)
    return float(scorer.report()["sum_rate"])


def streamed_rate(receiver: tuple[str, ...], keys: list[str], frames: int) -> float:
    plan = make_plan(configured(receiver[0], [*keys, *receiver[1:]]), frames=frames)
    return float(run_plan(plan).summary()["sum_rate"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=3, help="random placements of the radios and users")
    options, missed = parser.parse_args(), False
    logging.getLogger("rxpipe").setLevel(logging.ERROR)
    for channel in "grid", "off-grid", "array":
        drops = [["preset=paper", f"traffic.channel={channel}", f"traffic.seed={n + 1}"] for n in range(options.drops)]
        ideal = np.array([ideal_rate(keys, FRAMES) for keys in drops])
        print(f"{channel}: ideal knowledge gives a sum rate of {ideal.mean():.1f}", flush=True)
        shares = {}
        for name, receiver in RECEIVERS.items():
            each = np.array([streamed_rate(receiver, keys, FRAMES) for keys in drops])
            shares[name], mark = each.sum() / ideal.sum(), MARKS.get((channel, name), 0)
            verdict = f"; {'meets' if shares[name] >= mark else 'MISSES'} {mark}" if mark else ""
            print(
                f"  {name}: {shares[name]:.3f} ({min(each / ideal):.3f} to {max(each / ideal):.3f}){verdict}",
                flush=True,
            )
            missed |= shares[name] < mark
        missed |= shares["default"] <= shares["pilot matching"]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
