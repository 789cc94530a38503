"""Figures 5 to 7 of Götsch et al.'s subspace paper: rates in the uplink and the downlink, on its grid of beams.

As in the paper, the radios project onto the true subspaces, the rates are optimistic unless named otherwise, and the
spectral efficiency leaves out the pilots but not the sounding.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from subspace_drop import Drop
from threadpoolctl import threadpool_limits

from rxpipe import Span
from rxpipe.blocks import bounds
from rxpipe.blocks.assignment import OUTAGE, PILOT
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.sinks.bounds_scorer import link_gains

SAMPLES, PILOTS = 200, (10, 20, 30, 40, 50, 60, 80)
SPREADS = {(10, 64): "#D55E00", (20, 32): "#009E73", (40, 16): "#0072B2"}  # radios and antennas
# At the reference size: the direction, the channel estimate and the downlink block's settings.
SCHEMES: dict[str, tuple[str, str, dict[str, str]]] = {
    "Uplink, MMSE, ideal channels": ("uplink", "ideal", {}),
    "Uplink, MMSE": ("uplink", "projection", {}),
    "Uplink, MMSE, pilot matching": ("uplink", "matching", {}),
    "Uplink, LSFD": ("uplink", "projection", {"precoder": "lsfd"}),
    "Uplink, zero forcing": ("uplink", "projection", {"precoder": "zf"}),
    "Downlink, MMSE": ("downlink", "projection", {}),
    "Downlink, MMSE, the paper's powers": ("downlink", "projection", {"powers": "paper"}),
    "Downlink, MMSE, equal powers": ("downlink", "projection", {"powers": "equal"}),
    "Downlink, zero forcing": ("downlink", "projection", {"precoder": "zf"}),
    "Downlink, local zero forcing": ("downlink", "projection", {"precoder": "local-zf"}),
    "Downlink, local partial zero forcing": ("downlink", "projection", {"precoder": "local-partial-zf"}),
}
DRAWN = {
    "Uplink, MMSE": ("0.1", "-"),
    "Downlink, MMSE": ("#0072B2", "-"),
    "Downlink, MMSE, the paper's powers": ("#0072B2", "--"),
    "Downlink, zero forcing": ("#CC79A7", "-"),
    "Downlink, local zero forcing": ("#E69F00", "-"),
    "Downlink, local partial zero forcing": ("#E69F00", "--"),
}


def drop_of(radios: int, antennas: int, pilots: int, seed: int) -> Drop:
    keys = f"air.radios={radios}", f"air.antennas={antennas}", f"air.pilot_length={pilots}", f"traffic.seed={seed}"
    return Drop("preset=paper", "air.sounding_subcarriers=83", *keys)


def by_pilots(radios: int, antennas: int, pilots: int, drops: int) -> tuple[float, float, float]:
    """The sum spectral efficiency of the uplink and of the downlink, and the users in outage."""
    found = []
    for seed in range(1, drops + 1):
        drop = drop_of(radios, antennas, pilots, seed)
        truth = drop.truth(Span(0, 1))
        gains = link_gains(drop.precoders(drop.known(truth, "projection")), truth)
        sums = [bounds.optimistic_rate(*each).sum() * (1 - pilots / SAMPLES) for each in gains.values()]
        found.append([*sums, np.count_nonzero(drop.assignment[:, PILOT] == OUTAGE)])
    uplink, downlink, outage = np.mean(found, axis=0)
    return uplink, downlink, outage


def at_reference(drops: int, pilots: int = 20) -> dict[str, Array]:
    """For each scheme, the spectral efficiencies [bound, user of any drop]: optimistic, conditional, use-and-forget."""
    found: dict[str, list[Array]] = {name: [] for name in SCHEMES}
    for seed in range(1, drops + 1):
        drop = drop_of(40, 16, pilots, seed)
        truth = drop.truth(Span(0, 8))
        known = {estimate: drop.known(truth, estimate) for estimate in ("ideal", "projection", "matching")}
        for name, (way, estimate, settings) in SCHEMES.items():
            gains = link_gains(drop.precoders(known[estimate], **settings), truth)[way]
            conditional = bounds.conditional_rate(*gains, SAMPLES, pilot_energy=10)
            rates = bounds.optimistic_rate(*gains), conditional, bounds.use_and_forget_rate(*gains)
            found[name].append(np.array(rates) * (1 - pilots / SAMPLES))
    return {name: np.concatenate(each, axis=1) for name, each in found.items()}


def draw(path: Path, curves: dict[tuple[int, int], Array], users: dict[str, Array]) -> None:
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    *sums, spread = every = figure.subplots(1, 3, width_ratios=[1, 1, 1.5])
    sums[1].sharey(sums[0])
    for way, axes in enumerate(sums):
        for (radios, antennas), colour in SPREADS.items():
            label = f"{radios} radios of {antennas} antennas"
            axes.plot(PILOTS, curves[radios, antennas][:, way], marker=".", color=colour, label=label)
        axes.set(xlabel="Pilot length", ylabel="Sum (bit/s/Hz), optimistic", title=("Uplink", "Downlink")[way])
    sums[0].legend(frameon=False, loc="lower right")
    for name, (colour, dashes) in DRAWN.items():
        spread.ecdf(users[name][0], color=colour, linestyle=dashes, label=name)
    spread.set(xlabel="A user's bit/s/Hz, optimistic", ylabel="Share of users below", xlim=(0, 16))
    spread.set_title("40 radios of 16 antennas, 20 pilots")
    spread.legend(frameon=False, fontsize="small", loc="lower right")
    for axes in every:
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=10, help="random placements of the radios and users")
    parser.add_argument("--plot", type=Path, help="a picture to write; without it, only the reference size is run")
    options, curves = parser.parse_args(), {}
    threadpool_limits(1)
    users = at_reference(options.drops)
    print("Sum spectral efficiency: optimistic, conditional, use-and-forget; and the optimistic 5th percentile")
    for name, rates in users.items():
        sums = "".join(f"{total:7.1f}" for total in rates.sum(axis=1) / options.drops)
        print(f"{name:38}{sums}{np.percentile(rates[0], 5):7.2f}", flush=True)
    for spread in SPREADS if options.plot else ():
        curves[spread] = np.array([by_pilots(*spread, pilots, options.drops) for pilots in PILOTS])
        for name, values in zip(("uplink", "downlink", "in outage"), curves[spread].T, strict=True):
            print(f"L, M = {spread}, {name} at {PILOTS} pilots: {values.round(1).tolist()}", flush=True)
    if options.plot:
        draw(options.plot, curves, users)


if __name__ == "__main__":
    main()
