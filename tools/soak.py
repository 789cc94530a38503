"""Receives a stream full of random faults from a socket for each radio, and checks the counts against the output.

A lossless run must find just the faults that were made. In the real-time run that follows, workers are also killed.
"""

import argparse
import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).with_name("benchmarks")))

from common import RXPIPE, Marks, memory_mb, sets

from rxpipe.runtime.endpoints import configured, use_input, use_output
from rxpipe.runtime.outcome import Outcome
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import Watcher, run_plan

RADIOS, FRAME_BLOCKS, FRAME_RATE, LOSSLESS_FRAMES = 4, 2, 250, 10_000
AIR = [f"air.radios={RADIOS}", "air.antennas=2", "air.users=3", "air.modulation=qpsk", "air.subcarriers=24"]
AIR += ["air.block_slots=4", f"air.slot_rate={4 * FRAME_RATE}", "air.payload_seed=1"]
FAULTS = {"drop": 0.02, "delay": 0.02, "duplicate": 0.02, "corrupt_message": 0.01, "corrupt_nan": 0.01}
FAULTS |= {"corrupt_clip": 0.01, "stall": 0.0002, "outage": 0.05, "outage_seconds": 0.5}
KILLED = ["slow", "fast", "source"] * 2
KILLING_SHARE = 0.4  # of the run; the rest shows whether the last processes grow
HANG_SECONDS = 20


@contextlib.contextmanager
def sender(folder: Path, seed: int, *options: str) -> Iterator[subprocess.Popen[bytes]]:
    keys = sets(*AIR, f"traffic.seed={seed}", *(f"traffic.{key}={value}" for key, value in FAULTS.items()))
    outputs = [word for radio in range(RADIOS) for word in ("--output", f"ipc://{folder}/{radio}")]
    command = [RXPIPE, "generate", "gevd", "--json", *keys, *outputs, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


def receive(folder: Path, frames: int, *keys: str, watch: Watcher | None = None) -> dict[str, Any]:
    """In real time if it is watched."""
    flowgraph = configured("gevd", [*AIR, *keys])
    use_input(flowgraph, [f"ipc://{folder}/{radio}" for radio in range(RADIOS)])
    use_output(flowgraph, str(folder / "out.npy"), "estimates", force=True)
    summary = run_plan(make_plan(flowgraph, bool(watch), frames), watch).summary()
    print(*(f"{key}: {summary[key]}" for key in ("blocks", "dropped_by_cause", "input", "restarts", "ser")), sep="\n")
    return summary


def check_output(marks: Marks, folder: Path, summary: dict[str, Any]) -> int:
    """Returns how many blocks lie between its first and its last."""
    numbers, radios = np.load(folder / "out.blocks.npy"), np.load(folder / "out.radios.npy")
    blocks, degraded = summary["blocks"], int((~radios.all(axis=1)).sum())
    marks.check(f"the output holds {len(numbers):,} blocks", len(numbers) == blocks["delivered"])
    marks.check(f"{degraded:,} of them lack a radio", degraded == blocks["degraded"])
    marks.check("they ascend", bool((np.diff(numbers.astype(np.int64)) > 0).all()))
    marks.check("all estimates are finite", bool(np.isfinite(np.load(folder / "out.npy", mmap_mode="r")).all()))
    return int(numbers[-1] - numbers[0] + 1)


def lossless(marks: Marks, folder: Path, seed: int) -> float:
    with sender(folder, seed, "--frames", str(LOSSLESS_FRAMES)) as process:
        summary = receive(folder, LOSSLESS_FRAMES)
        made = json.loads(process.communicate(timeout=HANG_SECONDS)[0])["injected"]
    lost, degraded = made["lost_blocks"], made["degraded_blocks"]
    expected = {"delivered": LOSSLESS_FRAMES * FRAME_BLOCKS - lost, "degraded": degraded, "dropped": lost}
    marks.check(f"the sender made {lost:,} lost and {degraded:,} degraded blocks", summary["blocks"] == expected)
    check_output(marks, folder, summary)
    return summary["ser"]


def real_time(marks: Marks, folder: Path, seed: int, seconds: float, usual_ser: float) -> None:
    rng, memory = random.Random(seed), dict[int, float]()
    step = KILLING_SHARE * seconds / len(KILLED)
    kills = [((n + rng.random() / 2) * step + 2, name) for n, name in enumerate(rng.sample(KILLED, len(KILLED)))]
    delivered, moved_at, longest = 0, time.monotonic(), 0.0

    def watch(run: Outcome) -> bool:
        nonlocal delivered, moved_at, longest
        longest = max(longest, time.monotonic() - moved_at)
        if run.delivered > delivered or not run.delivered:
            delivered, moved_at = run.delivered, time.monotonic()
        if kills and delivered and run.wall_seconds > kills[0][0]:
            os.kill(run.processes[kills.pop(0)[1]], signal.SIGKILL)
        elif seconds / 2 < run.wall_seconds < seconds - 1 and int(run.wall_seconds) not in memory:
            memory[int(run.wall_seconds)] = memory_mb()
        return longest > HANG_SECONDS

    with sender(folder, seed, "--realtime", "--frames", str(10**9)):
        keys = "run.placement=processes", f"run.save_state={folder / 'state'}"
        summary = receive(folder, round(seconds * FRAME_RATE), *keys, watch=watch)
    blocks, spanned = summary["blocks"], check_output(marks, folder, summary)
    counted = blocks["delivered"] + blocks["dropped"]
    marks.check(f"delivered and dropped are {counted:,}, and the output spans {spanned:,}", counted == spanned)
    marks.check(f"{len(KILLED)} workers were replaced", sum(summary["restarts"].values()) == len(KILLED))
    marks.check(f"the longest pause was {longest:.1f} s", longest < HANG_SECONDS)
    first, *_, last = memory.values()
    marks.check(f"memory {first:.0f} MB halfway, and {last:.0f} MB at the end", last < 1.03 * first)
    marks.check(f"symbol errors {summary['ser']:.4f}, and {usual_ser:.4f} lossless", summary["ser"] < usual_ser + 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=1)
    options, marks = parser.parse_args(), Marks()
    with tempfile.TemporaryDirectory() as folder:
        usual_ser = lossless(marks, Path(folder), options.seed)
        real_time(marks, Path(folder), options.seed, options.seconds, usual_ser)
    marks.exit()


if __name__ == "__main__":
    main()
