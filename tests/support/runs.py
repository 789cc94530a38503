"""Ways to run the product from a test."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from rxpipe.runtime.endpoints import configured, generator_alone, use_input, use_output
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

ROOT = Path(__file__).parents[2]
RXPIPE = str(Path(sys.executable).with_name("rxpipe"))
TOYS = Path(__file__).with_name("toy_blocks.py")


def command(*arguments, **options):
    return subprocess.run([RXPIPE, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def summary_of(*arguments):
    done = command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def run(name="gevd", *assignments, frames=None, source=None, output=None, realtime=False):
    """In this process. Returns the summary."""
    flowgraph = configured(str(name), list(assignments))
    use_input(flowgraph, source if isinstance(source, list) else source and [str(source)])
    use_output(flowgraph, output and str(output), "estimates", force=True)
    return run_plan(make_plan(flowgraph, realtime, frames)).summary()


def generate(output, *assignments, frames, name="gevd", realtime=False):
    outputs = output if isinstance(output, list) else str(output)
    flowgraph = generator_alone(configured(name, list(assignments)), outputs, force=True)
    return run_plan(make_plan(flowgraph, realtime, frames)).summary()


def estimates(output):
    return np.fromfile(f"{output}.sigmf-data", np.complex64)


def with_toy(folder, toy, name="toy"):
    """The gevd flowgraph with a block of toy_blocks.py in front of its sink."""
    text = (ROOT / "flowgraphs/gevd.toml").read_text().replace("combiner -> sink", f"combiner -> {name} -> sink")
    path = Path(folder) / "toy.toml"
    path.write_text(f"{text}\n[{name}]\nblock = '{TOYS}:{toy}'\n")
    return path


def with_radios(folder, *connect, per_radio=("listen",), **toys):
    """A toy receiver whose radios listen, and whose centre fuses. `toys` gives further blocks by name."""
    lines = ["source -> framer -> listen", "fuse -> sink", *(connect or ["listen -> fuse"])]
    text = f"version = 1\nconnect = {json.dumps(lines)}\n"
    for name, toy in ({"listen": "Listens", "fuse": "Fuses"} | toys).items():
        text += f"[{name}]\nblock = '{TOYS}:{toy}'\nper_radio = {json.dumps(name in per_radio)}\n"
    path = Path(folder) / "radios.toml"
    path.write_text(text)
    return path
