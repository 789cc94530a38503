"""Whether `ducerc`, `mace` and `lsfd` run the testbed in real time in one process."""

import statistics

from common import Marks, rxpipe, spread

from rxpipe.runtime.wording import latencies

ROUNDS = 3


def main() -> None:
    marks = Marks()
    for name in "ducerc", "mace", "lsfd":
        runs = [rxpipe("profile", name, "--seconds", 10, "--no-search") for _ in range(ROUNDS)]
        factors = [run["realtime_factor"] for run in runs]
        marks.check(f"{name}: real-time factor {spread(factors)}", statistics.median(factors) >= 1)
        blocks = [run["paced"]["blocks"] for run in runs]
        lost = [100 * each["dropped"] / (each["dropped"] + each["delivered"]) for each in blocks]
        print(f"Paced, it drops {spread(lost, '.1f')} % of the blocks. Latency: {latencies(runs[-1]['paced'])}")
    marks.exit()


if __name__ == "__main__":
    main()
