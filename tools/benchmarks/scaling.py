"""How the CPU time for a second of stream grows with the band, and with the network when clusters keep their size."""

import statistics

from common import Marks, cpu_us_per_block, pooled, spread

ROUNDS, SECONDS = 3, 5
CLUSTERED = "air.subcarriers=600", "clusters.serving=4"

# What grows tenfold, the settings before and after, how many more blocks that makes, and the mark.
CASES = [
    ("subcarriers, from 120", ["air.subcarriers=120"], ["air.subcarriers=1200"], 10, 11),
    ("subcarriers, from 1200", ["air.subcarriers=1200"], ["air.subcarriers=12000"], 10, 11),
    ("radios and users, from 8", CLUSTERED, [*CLUSTERED, "air.radios=80", "air.users=80"], 1, 15),
]


def main() -> None:
    marks = Marks()
    for what, small, large, more_blocks, mark in CASES:
        before, after = pooled(*small), pooled(*large)
        ratios = [
            more_blocks * cpu_us_per_block(after, SECONDS) / cpu_us_per_block(before, SECONDS) for _ in range(ROUNDS)
        ]
        marks.check(f"ten times the {what}: {spread(ratios, '.1f')} times the CPU", statistics.median(ratios) <= mark)
    marks.exit()


if __name__ == "__main__":
    main()
