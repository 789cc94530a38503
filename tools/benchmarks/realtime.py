"""`gevd` in real time: the factor at 20 MHz, latency at 10 MHz, and twice the load that it can sustain."""

import argparse
import statistics

from common import Marks, memory_mb, pooled, rxpipe, sets, spread

from rxpipe import Air
from rxpipe.profiling.trials import Trials
from rxpipe.runtime.outcome import Outcome


def factor(marks: Marks) -> None:
    for bands in 1, 2:
        options = "--no-search", "--seconds", 3, *sets("air.subcarriers=1200", f"run.bands={bands}")
        factors = [rxpipe("profile", "gevd", *options)["realtime_factor"] for _ in range(5)]
        marks.check(
            f"1200 subcarriers, {bands} band(s): real-time factor {spread(factors)}", statistics.median(factors) >= 1
        )


def latency(marks: Marks) -> None:
    summary = rxpipe("profile", "gevd", "--realtime", "--seconds", 60, "--no-search", *sets("air.subcarriers=600"))
    blocks, ours, empty = summary["blocks"], summary["latency_ms"], summary["empty_latency_ms"]
    lost = blocks["dropped"] / (blocks["dropped"] + blocks["delivered"])
    marks.check(f"600 subcarriers for 60 s: {lost:.3%} dropped", lost < 0.001)
    marks.check(f"median latency {ours['p50']:.2f} ms", ours["p50"] < 1)
    marks.check(f"p99 {ours['p99']:.2f} ms, and {empty['p99']:.2f} ms when empty", ours["p99"] <= empty["p99"] + 2)


def overload(marks: Marks) -> None:
    lossless = Trials().flat_out(pooled("air.subcarriers=1200"), 5)
    rate = 2 * Air().slot_rate * lossless.stream_seconds / lossless.wall_seconds
    memory: dict[int, float] = {}

    def measure_memory(title: str, outcome: Outcome) -> None:
        if (second := int(outcome.wall_seconds)) not in memory and second < 30:
            memory[second] = memory_mb()

    run = Trials(measure_memory).paced("", pooled("air.subcarriers=1200", f"air.slot_rate={rate}"), 30)
    before, summary = lossless.summary(), run.summary()
    offered, dropped = run.plan.frames * run.air.frame_blocks, run.dropped.total()
    marks.check(
        f"overloaded for 30 s: {run.delivered:,} + {dropped:,} = {offered:,}", run.delivered + dropped == offered
    )
    marks.check(f"{dropped / offered:.0%} dropped, behind {dict(run.behind)}", 0.3 < dropped / offered < 0.7)
    marks.check(
        f"memory {memory[3]:.0f} MB after 3 s, at most {max(memory.values()):.0f}",
        max(memory.values()) < 1.1 * memory[3],
    )
    worst = summary["latency_ms"]["max"]
    marks.check(f"worst latency {worst:.0f} ms", worst < 2e3 * run.plan.run["max_delay"])
    marks.check(
        f"sum rate {summary['sum_rate']:.1f}, and {before['sum_rate']:.1f} before",
        summary["sum_rate"] > 0.98 * before["sum_rate"],
    )


def main() -> None:
    parts = {part.__name__: part for part in (factor, latency, overload)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=parts, help="by default all")
    marks = Marks()
    for name in parser.parse_args().part or parts:
        parts[name](marks)
    marks.exit()


if __name__ == "__main__":
    main()
