"""How soon a sparse 20 GB recording gives its first block, and how long `inspect` takes on it."""

import json
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from common import RXPIPE, Marks, rxpipe, spread

ROUNDS = 5


def timed(*arguments: object) -> tuple[float, dict]:
    began = time.monotonic()
    done = subprocess.run([RXPIPE, *map(str, arguments), "--json"], check=True, capture_output=True)
    return time.monotonic() - began, json.loads(done.stdout)


def main() -> None:
    marks = Marks()
    with tempfile.TemporaryDirectory() as folder:
        short, huge = Path(folder, "short"), Path(folder, "huge")
        rxpipe("generate", "gevd", "--output", short, "--frames", 8)
        short.with_suffix(".truth").unlink()
        for suffix in ".sigmf-meta", ".sigmf-data":
            shutil.copy(short.with_suffix(suffix), huge.with_suffix(suffix))
        os.truncate(huge.with_suffix(".sigmf-data"), 20 * 10**9)
        command = "run", "gevd", "--frames", 1, "--input"
        timed(*command, short)  # compiles, if need be
        rounds = [(timed(*command, short), timed(*command, huge)) for _ in range(ROUNDS)]
        inspections = [timed("inspect", huge)[0] for _ in range(ROUNDS)]
    extra = [long[0] - brief[0] for brief, long in rounds]
    streaming = [long[1]["wall_seconds"] for _, long in rounds]
    print(
        f"The whole command on 20 GB: {spread([long[0] for _, long in rounds])} s, {spread(extra)} s more than on 3 MB"
    )
    print(f"From the end of start-up to the first block: {spread(streaming, '.3f')} s")
    print(f"inspect: {spread(inspections)} s")
    delay = statistics.median(streaming) + max(statistics.median(extra), 0)
    marks.check("the first block comes within a second of start-up", delay < 1)
    marks.exit()


if __name__ == "__main__":
    main()
