"""Sum rate against fronthaul on the testbed, for every receiver that learns. All see a fixed line-of-sight phase."""

import argparse
import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rxpipe import Air
from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

FRAMES, RAW = 1000, Air().block_samples * Air().channels
SIZES, LEVELS = (1, 2, 3, 4, 6, 8), (1, 2, 3)
CURVES = {  # the flowgraph, its key and values, and its look
    "ducerc": ("clusters.serving", SIZES, "#0072B2", "o"),
    "mace": ("clusters.serving", SIZES, "#009E73", "x"),
    "lsfd": ("clusters.serving", SIZES, "#D55E00", "s"),
    "gst-local": ("local.level", LEVELS, "#CC79A7", "^"),
}
CENTRAL = ("gst", "gevd-iterative", "gevd", "p-mmse", "gst-paper", "least-squares")


def point(name: str, keys: list[str], drops: int) -> tuple[float, float]:
    """The scalars for each block over those of the raw samples, and the sum rate."""
    flowgraphs = (configured(name, [*keys, "traffic.fixed_phase=true", f"traffic.seed={s + 1}"]) for s in range(drops))
    runs = [run_plan(make_plan(flowgraph, frames=FRAMES)).summary() for flowgraph in flowgraphs]
    share = np.mean([run["fronthaul"]["scalars_per_block"] / RAW if "fronthaul" in run else 1 for run in runs])
    rate = np.mean([run["sum_rate"] for run in runs])
    print(f"{' '.join([name, *keys]):<32}{share:>6.2f}{rate:>7.1f}", flush=True)
    return float(share), float(rate)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", type=Path, help="the picture to write")
    parser.add_argument("--drops", type=int, default=6, help="random placements of the users")
    options = parser.parse_args()
    logging.getLogger("rxpipe").setLevel(logging.ERROR)  # the large clusters are meant to exceed the raw samples
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="0.7", linewidth=1)
    for name, (key, values, colour, marker) in CURVES.items():
        shares, rates = zip(*(point(name, [f"{key}={value}"], options.drops) for value in values), strict=True)
        label = f"{name}: {'levels 1 to 3' if name == 'gst-local' else 'clusters of 1, 2, 3, 4, 6 and 8 radios'}"
        axes.plot(shares, rates, color=colour, marker=marker, markerfacecolor="none", label=label)
    for number, name in enumerate(CENTRAL):
        place, side = point(name, [], options.drops), (-1) ** number
        axes.plot(*place, "D", color="0.2", label=None if number else "Central, from all raw samples")
        axes.annotate(
            name,
            place,
            (8 * side, -11 if name == "gst-paper" else -3),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
        )
    axes.set(xlabel="Fronthaul scalars, over those of the raw samples", ylabel="Sum rate (bits per symbol)")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
