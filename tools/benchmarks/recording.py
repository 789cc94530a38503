"""`gevd` from a recording at 1200 subcarriers: CPU time beside the batched NumPy receiver, and memory.

The long recording takes 4.3 GB for each 1000 frames in the temporary folder.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import RXPIPE, Marks, rxpipe, sets, spread
from numpy_receiver import NumpyReceiver
from threadpoolctl import threadpool_limits

from rxpipe import Air
from rxpipe.blocks.modulation import constellation
from rxpipe.runtime.tuning import keep_freed_memory

AIR = Air(subcarriers=1200)


def run_rxpipe(recording: Path, frames: int) -> tuple[float, float]:
    """µs of CPU per block, and the peak of the memory that no file backs, in MB."""
    command = [RXPIPE, "run", "gevd", "--input", str(recording), "--frames", str(frames), "--json"]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
            peak = max([peak, *(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))])
            time.sleep(0.02)
        summary = json.loads(process.communicate()[0])
    return 1e6 * summary["cpu_seconds"] / summary["blocks"]["delivered"], peak * 1024 / 1e6


def run_numpy(recording: Path) -> tuple[float, float]:
    """µs of CPU per block, and the last estimates' mean squared distance from the constellation."""
    samples = np.memmap(recording.with_suffix(".sigmf-data"), np.complex64, "r")
    samples = np.asarray(samples).reshape(-1, AIR.block_slots, AIR.subcarriers, AIR.channels)
    receiver, start, step = NumpyReceiver(AIR), time.process_time(), 4
    with threadpool_limits(1):
        for first in range(0, len(samples), step):
            symbols = receiver.process(first, samples[first : first + step])
    us = 1e6 * (time.process_time() - start) / (len(samples) * AIR.frame_blocks)
    return us, float((abs(symbols[-1].reshape(-1, 1) - constellation(AIR.modulation)).min(axis=1) ** 2).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=2000, help="of the long recording")
    parser.add_argument("--rounds", type=int, default=5)
    arguments, marks = parser.parse_args(), Marks()
    keep_freed_memory()  # as in rxpipe, or NumPy would pay for page faults
    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder, "long.sigmf-meta")
        rxpipe("generate", "gevd", "--output", recording, "--frames", arguments.frames, *sets("air.subcarriers=1200"))
        recording.with_suffix(".truth").unlink()  # the NumPy receiver is not scored either
        subprocess.run(["sync", str(recording.with_suffix(".sigmf-data"))], check=True)
        rounds = [(*run_rxpipe(recording, arguments.frames), *run_numpy(recording)) for _ in range(arguments.rounds)]
        short_memory = max(run_rxpipe(recording, arguments.frames // 10)[1] for _ in range(3))
    ours, memory, theirs, distances = zip(*rounds, strict=True)
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    print(f"µs per block: rxpipe {spread(ours, '.1f')}, NumPy {spread(theirs, '.1f')}; ratio {spread(ratios)}")
    print(f"Memory: {short_memory:.0f} MB at {arguments.frames // 10} frames, {max(memory):.0f} MB at ten times that")
    marks.check("the NumPy receiver decodes", max(distances) < 0.05)  # estimates at random give 0.067 or more
    marks.check("at most half of NumPy's CPU time", statistics.median(ratios) <= 0.5)
    marks.check("under 600 MB", max(memory) < 600)
    marks.check("the same memory, within 10 %, at ten times the length", max(memory) <= 1.1 * short_memory)
    marks.exit()


if __name__ == "__main__":
    main()
