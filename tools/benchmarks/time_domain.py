"""`gevd` on the testbed from 16-bit samples in time, at 300 subcarriers and 7.68 MS/s."""

import statistics

from common import Marks, rxpipe, sets, spread

from rxpipe.runtime.wording import latencies

PREFIXES = 2 * ([40] + 6 * [36])
KEYS = "air.subcarriers=300", "air.fft_size=512", f"air.cyclic_prefix={PREFIXES}", "traffic.sample_type=ci16"
SYNCHRONISED = "air.preamble=true", "air.period_frames=200", "traffic.radio_carrier_hz=2000", "traffic.radio_delay=20"


def main() -> None:
    marks = Marks()
    for title, keys in ("no preamble", KEYS), ("with a preamble and offsets", KEYS + SYNCHRONISED):
        options = "profile", "gevd", "--no-search", *sets(*keys)
        factors = [rxpipe(*options, "--seconds", 2)["realtime_factor"] for _ in range(3)]
        marks.check(f"{title}: real-time factor {spread(factors)}", statistics.median(factors) >= 1)
        summary = rxpipe(*options, "--realtime", "--seconds", 10)
        blocks = summary["blocks"]
        lost = blocks["dropped"] / (blocks["dropped"] + blocks["delivered"])
        marks.check(f"paced for 10 s: {lost:.2%} dropped; {latencies(summary)}", lost < 0.001)
    marks.exit()


if __name__ == "__main__":
    main()
