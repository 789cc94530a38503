"""The time from the command to the first estimates: with nothing compiled, and with the kernels in the cache."""

import os
import statistics
import subprocess
import tempfile
import time

from common import RXPIPE, Marks, spread


def start(cache: str) -> tuple[float, str]:
    began = time.monotonic()
    command, environment = [RXPIPE, "run", "gevd", "--frames", "1"], os.environ | {"NUMBA_CACHE_DIR": cache}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return time.monotonic() - began, done.stderr


def main() -> None:
    marks = Marks()
    with tempfile.TemporaryDirectory() as cache:
        first, said = start(cache)
        later, said_later = zip(*(start(cache) for _ in range(5)), strict=True)
    marks.check(f"the first run takes {first:.0f} s", first < 90)
    marks.check("it alone says that it compiles", "Compiling" in said and not any(said_later))
    marks.check(f"later runs take {spread(later, '.1f')} s", statistics.median(later) < 3)
    marks.exit()


if __name__ == "__main__":
    main()
