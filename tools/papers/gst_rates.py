"""The claims of Garg and Ratnarajah, "Generalized Superimposed Training Scheme in Cell-free Massive MIMO Systems",
beside rxpipe's figures, and a table of when GST beats pilots under the soft receiver.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from gst_choice import print_choice
from gst_figure import draw
from gst_measures import DEFINITIONS, PAPER_TRAFFIC, Drop, closed_form_rate, paper_air, paper_snr, simulated_rates
from threadpoolctl import threadpool_limits

from rxpipe import Air
from rxpipe.blocks import theory

CLOSED_FORM_DROPS = 10  # for each simulated one
COUNTS = 3, 4, 5  # the values of d that the paper may have used
GAIN_CLAIMS = [("centre", 3, 360), ("centre", 4, 172), ("centre", 5, 54), ("mean radio", 3, 58)]
ERROR_CLAIMS = {4: 92, 5: 30, 8: 13}
ITERATIONS = [(form, sweeps) for form in ("printed-per-slot", "printed-block") for sweeps in (1, 3)]


def gain_over_superimposed(users: int, symbols: int, definition: str, where: str, drops: int) -> float:
    airs = paper_air("gst", users, symbols), paper_air("superimposed", users)
    ours, theirs = (closed_form_rate(air, definition, where, drops) for air in airs)
    return ours / theirs - 1


def estimation_error(air: Air, drops: int) -> float:
    return float(np.mean([theory.estimation_error(air, paper_snr(air.users, seed)) for seed in range(1, drops + 1)]))


def iteration_effect(air: Air, form: str, sweeps: int, drops: int) -> tuple[float, float]:
    """The share of blocks that diverge, and in the others the symbols' square error over that without iteration."""
    kept, before, after = [], 0.0, 0.0
    for drop in (Drop(air, PAPER_TRAFFIC, seed, batches=1) for seed in range(1, drops + 1)):
        swept = drop.central(iteration=form, sweeps=sweeps)
        kept.append(np.isfinite(swept.variance).any(axis=2))
        before += drop.square_errors(drop.central())[kept[-1]].sum()
        after += drop.square_errors(swept)[kept[-1]].sum()
    return 1 - float(np.mean(kept)), float(after / before) if before else np.nan


def print_row(name: str, cells: Iterable[str]) -> None:
    print(f"{name:<28}" + "".join(f"{cell:>15}" for cell in cells))


def print_gains(drops: int) -> None:
    print(f"GST's sum rate over superimposed pilots, by closed form in {drops} drops")
    columns = [(definition, symbols) for definition in DEFINITIONS for symbols in COUNTS]
    print_row("", ["Paper", *(f"{definition} d={symbols}" for definition, symbols in columns)])
    for where, users, claim in GAIN_CLAIMS:
        gains = (gain_over_superimposed(users, symbols, definition, where, drops) for definition, symbols in columns)
        print_row(f"K={users}, {where}", [f"+{claim}%", *(f"{gain:+.0%}" for gain in gains)])


def print_errors(drops: int) -> None:
    print(f"\nChannel estimation error over GST's, by closed form in {drops} drops")
    print_row("", ["Paper", *(f"d={symbols}" for symbols in COUNTS)])
    rows = [("superimposed", users, 0.5, f"{1 + claim / 100:.2f}") for users, claim in ERROR_CLAIMS.items()]
    rows += [("regular-pilots", 5, 0.1, "below 1"), ("regular-pilots", 5, 0.9, "about 10")]
    for training, users, share, claim in rows:
        theirs = estimation_error(paper_air(training, users, share=share), drops)
        ours = (estimation_error(paper_air("gst", users, symbols, share), drops) for symbols in COUNTS)
        print_row(f"{training}, K={users}, λ={share}", [claim, *(f"{theirs / error:.2f}" for error in ours)])


def print_levels(drops: int) -> None:
    print(f"\nGST's sum rate with d=3, by closed form in {CLOSED_FORM_DROPS * drops} drops and simulated in {drops}")
    airs = [paper_air("gst", users) for users in (3, 4, 5)]
    print_row("", (f"K={air.users}" for air in airs))
    for definition in DEFINITIONS:
        for where in "mean radio", "strongest radio", "centre":
            rates = (closed_form_rate(air, definition, where, CLOSED_FORM_DROPS * drops) for air in airs)
            print_row(f"{definition}, {where}", (f"{rate:.2f}" for rate in rates))
    for level, rates in enumerate(np.transpose([simulated_rates(air, drops) for air in airs]), 1):
        print_row(f"simulated, level {level}", (f"{rate:.2f}" for rate in rates))


def print_iteration(drops: int) -> None:
    print(f"\nThe printed iteration with d=3, simulated in {drops} drops. The paper has it lower the symbols' error.")
    print("Blocks that diverge, and in the others the square error over that without iteration")
    airs = [paper_air("gst", users) for users in (3, 4, 5)]
    print_row("", (f"K={air.users}" for air in airs))
    for form, sweeps in ITERATIONS:
        effects = (iteration_effect(air, form, sweeps, drops) for air in airs)
        print_row(f"{form}, sweeps={sweeps}", (f"{diverged:.0%}, {error:.2f}" for diverged, error in effects))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=10, help="simulated placings of radios and users")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="also draw sum rate against users, d and λ")
    parser.add_argument("--force", action="store_true", help="replace an existing plot")
    options = parser.parse_args()
    drops, plot = options.drops, options.plot
    if drops < 1:
        parser.error(f"--drops is {drops}. Make it 1 or more.")
    if plot and (plot.suffix != ".png" or not plot.parent.is_dir() or plot.is_dir()):
        parser.error(f"--plot is {plot}. Name a .png file in a folder that exists.")
    if plot and plot.exists() and not options.force:
        parser.error(f"{plot} exists. Add --force to replace it.")
    print_gains(CLOSED_FORM_DROPS * drops)
    print_errors(CLOSED_FORM_DROPS * drops)
    print_levels(drops)
    print_iteration(drops)
    print_choice(drops)
    if plot:
        draw(plot, CLOSED_FORM_DROPS * drops, drops)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
