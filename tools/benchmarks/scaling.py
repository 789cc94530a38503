"""How the CPU time for 2 s of stream grows with the band, and with the network when clusters keep their size."""

import statistics

from common import Marks, pooled, spread

from rxpipe.profiling.trials import Trials

ROUNDS, FRAMES = 3, 2000
# A pool of 3200 blocks, which is enough to learn clusters from.
CLUSTERED = ["air.subcarriers=600", "air.period_frames=64", "clusters.serving=4"]

# What grows tenfold, the settings before and after, and the mark.
CASES = [
    ("subcarriers, from 120", ["air.subcarriers=120"], ["air.subcarriers=1200"], 11),
    ("subcarriers, from 1200", ["air.subcarriers=1200"], ["air.subcarriers=12000"], 11),
    ("radios and users, from 8", CLUSTERED, [*CLUSTERED, "air.radios=80", "air.users=80"], 15),
]


def cpu_seconds(assignments: list[str]) -> float:
    return Trials().flat_out(pooled(*assignments), 0, FRAMES).cpu_seconds


def main() -> None:
    marks = Marks()
    for what, small, large, mark in CASES:
        ratios = [cpu_seconds(large) / cpu_seconds(small) for _ in range(ROUNDS)]
        marks.check(f"ten times the {what}: {spread(ratios, '.1f')} times the CPU", statistics.median(ratios) <= mark)
    marks.exit()


if __name__ == "__main__":
    main()
