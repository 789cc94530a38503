"""The sum rate of the first frames after a restart, with and without a saved state, and of a receiver that ran on."""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from support.restarts import rates_after_restart

LEARNT_FRAMES, SCORED_FRAMES = 1000, 8

for name in sys.argv[1:] or ("gevd", "gevd-iterative", "gst"):
    with tempfile.TemporaryDirectory() as folder:
        rates = rates_after_restart(Path(folder, "state"), name, (), LEARNT_FRAMES, SCORED_FRAMES)
        size = Path(folder, "state").stat().st_size
    print(f"{name}:", ", ".join(f"{key} {rate:.2f}" for key, rate in rates.items()), f"bit/symbol; {size:,} bytes")
