"""What 100 radios of 4 antennas and 40 users need at 20 MHz, with clusters of 3. It takes about ten minutes."""

from collections import Counter

import numpy as np
from common import pooled

from rxpipe.profiling.trials import ENDLESS, Trials
from rxpipe.runtime.outcome import Outcome
from rxpipe.runtime.planner import make_plan

RADIOS = 100
NETWORK = f"air.radios={RADIOS}", "air.users=40", "air.subcarriers=1200", "air.period_frames=16", "clusters.serving=3"
SETTLED, LAST = 1500, 2300  # frames; by then reviews are about as rare as they get
NOT_THE_RECEIVER = ("source", "scorer")


def totals(run: Outcome) -> Counter:
    """CPU seconds and bytes sent, by radio; None is the centre. Cutting a frame by radio is the framer's work."""
    found = Counter({"stream": run.stream_seconds})
    for node in (node for node in run.plan.nodes if node.name not in NOT_THE_RECEIVER):
        found["cpu", "framer" if node.name == "framer" else node.radio] += run.meters[node.name].cpu
        found["bytes", node.radio] += run.meters[node.name].fronthaul_bytes
    return found


def measure(name: str) -> None:
    readings: list[Counter] = []

    def enough(run: Outcome) -> bool:
        if SETTLED <= run.frames <= LAST:
            readings.append(totals(run))
        return run.frames >= LAST

    air = Trials().run("", make_plan(pooled(*NETWORK, name=name), frames=ENDLESS), enough).air
    spent = readings[-1] - readings[0]
    cores, gigabits = (
        scale * np.array([spent[key, radio] for radio in range(RADIOS)]) / spent["stream"]
        for key, scale in (("cpu", 1), ("bytes", 8e-9))
    )
    raw = air.frame_samples / air.radios / air.frame_seconds * 64e-9
    print(f"{name}: cores for the framer {spent['cpu', 'framer'] / spent['stream']:.1f}, ", end="")
    print(f"for the centre {spent['cpu', None] / spent['stream']:.1f}, ", end="")
    print(f"for a radio {cores.mean():.2f} (busiest {cores.max():.2f}); Gbit/s from a radio ", end="")
    print(f"{gigabits.mean():.2f} (busiest {gigabits.max():.2f}), and {raw:.2f} as raw samples", flush=True)


if __name__ == "__main__":
    for receiver in "ducerc", "mace", "lsfd", "gevd":
        measure(receiver)
