"""The sum rate that the testbed keeps when GNU Radio's channel models add delays, carrier and clock offsets."""

import argparse
import sys
import tempfile
from pathlib import Path

from common import Marks

from rxpipe import Air

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.over_the_air import capture, transmit
from support.runs import run
from support.scenarios import assignments

AIR = Air(fft_size=256, cyclic_prefix=18, preamble=True, period_frames=50, payload_seed=1)
FRAMES = 300


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[0, 10, 20], help="of the mean link")
    parser.add_argument("--flowgraphs", nargs="+", default=["gevd", "gevd-iterative"])
    options, marks = parser.parse_args(), Marks()
    with tempfile.TemporaryDirectory() as name:
        transmit(folder := Path(name), AIR)
        for seed, snr_db in enumerate(options.snr_db, 1):
            rates: dict[str, list[float]] = {flowgraph: [] for flowgraph in options.flowgraphs}
            for offsets in False, True:
                source = capture(folder, AIR, FRAMES, snr_db, seed, offsets)
                for flowgraph, found in rates.items():
                    found.append(run(flowgraph, *assignments(AIR, {}), source=source)["sum_rate"])
            for flowgraph, (clean, offset) in rates.items():
                claim = f"{flowgraph} at {snr_db:g} dB: {offset:.1f} of {clean:.1f}, or {offset / clean:.3f}"
                marks.check(claim, offset >= 0.9 * clean)
    marks.exit()


if __name__ == "__main__":
    main()
