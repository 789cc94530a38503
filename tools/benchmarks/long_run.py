"""Ten million blocks through each tracker, all learnt from: is the last stretch as accurate as an early one?

The frames repeat from memory, so both stretches hold the same samples. Only those two are scored.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import Marks

from rxpipe import Setup
from rxpipe.blocks.detection import iterative
from rxpipe.blocks.sinks.scorer import Scorer
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.state_file import read_state
from rxpipe.runtime.supervisor import run_plan

FRAME_BLOCKS, PERIOD_FRAMES = 4000, 8
EARLY_PERIOD = 3  # after nine memories of the slowest tracker
MOST_CHANGE = 0.005

AIR = ["air.radios=2", "air.antennas=2", "air.users=2", "air.modulation=qpsk", "air.block_slots=2"]
AIR += ["air.block_subcarriers=4", f"air.subcarriers={4 * FRAME_BLOCKS}", f"air.period_frames={PERIOD_FRAMES}"]
PILOTS = "air.pilot_length=2", f"sampler.frame_blocks={FRAME_BLOCKS}"
RECEIVERS = {
    "gevd, recursive": ("gevd", *PILOTS),
    "gevd, window": ("gevd", *PILOTS, "covariance.method=window"),
    "gevd-iterative": ("gevd-iterative", *PILOTS, "iterative.passes=1"),
    "gst": ("gst", "soft-detector.passes=2"),
}


class TwoStretches(Scorer):
    """Scores an early period and the last."""

    def prepare(self) -> None:
        periods = EARLY_PERIOD, (self.setup.frames or 0) // PERIOD_FRAMES - 1
        self._scorers = {period: Scorer(warmup_blocks=0) for period in periods}
        for scorer in self._scorers.values():
            scorer.start(Setup(self.air))

    def process(self, estimates: Any, **others: Any) -> None:  # type: ignore[override]
        if scorer := self._scorers.get(estimates.span.first // PERIOD_FRAMES):
            scorer.process(estimates, **others)

    def report(self) -> dict[str, Any]:
        return {"stretches": [scorer.report() for scorer in self._scorers.values()]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=10**7)
    periods = max(-(-parser.parse_args().blocks // (FRAME_BLOCKS * PERIOD_FRAMES)), EARLY_PERIOD + 2)
    iterative._FITS_PER_FRAME = FRAME_BLOCKS  # it has no setting, as no receiver needs so many
    marks = Marks()
    for title, (name, *keys) in RECEIVERS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "state")
            blocks = "source.block=replay", f"scorer.block={Path(__file__).resolve()}:TwoStretches"
            flowgraph = configured(name, [*AIR, *keys, *blocks, f"run.save_state={path}"])
            summary = run_plan(make_plan(flowgraph, frames=periods * PERIOD_FRAMES)).summary()
            arrays = [array for block in read_state(path).blocks.values() for array in block.arrays.values()]
            finite = all(np.isfinite(array).all() for array in arrays)
        early, last = summary["stretches"]
        print(f"{title}: {summary['blocks']['delivered']:,} blocks in {summary['cpu_seconds']:.0f} s of CPU")
        for key in "sum_rate", "nmse_db", "ser":
            print(f"  {key}: {early[key]:.6g} early, {last[key]:.6g} last")
        steady = abs(last["sum_rate"] / early["sum_rate"] - 1) <= MOST_CHANGE
        marks.check(f"{title} stays finite, and its sum rate within {MOST_CHANGE:.1%}", finite and steady)
    marks.exit()


if __name__ == "__main__":
    main()
