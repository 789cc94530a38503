"""Figures 1 and 2 of Angelou and Moonen's paper on master-assisted channel estimation, from the flowgraph `mace`.

Exits with 1 if it gains less than 2.5 dB over local estimation in the first setting.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rxpipe.runtime.endpoints import configured
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

Setting = tuple[int, int, int, int]  # radios, users, antennas and pilot length

FIRST: Setting = (8, 4, 3, 5)
FIGURES: dict[str, dict[int, Setting]] = {
    "Pilot length (8 radios of 3 antennas, 4 users)": {pilots: (8, 4, 3, pilots) for pilots in (5, 10, 20, 30)},
    "Antennas (5 radios, 3 users, pilot length 5)": {antennas: (5, 3, antennas, 5) for antennas in (2, 3, 4, 6)},
}
ESTIMATIONS = {"local": ("Local", "#D55E00"), "master": ("MACE", "#0072B2"), "central": ("Central", "#009E73")}
FORMS = {"improved": "-", "printed": ":"}
TRAFFIC = {
    "area_m": 50, "spacing_m": 1, "loss_at_1m_db": 30.18, "loss_exponent": 2.6, "noise_dbm": -94, "rice_db": 12,
    "power_control": 0,
}  # fmt: skip
FRAME_BLOCKS, LEARNT, SCORED = 10, 5000, 5000  # blocks; scoring more than the paper's 300 only steadies the figure


def summary(setting: Setting, estimation: str, form: str, seed: int) -> dict:
    radios, users, antennas, pilots = setting
    air = {"radios": radios, "users": users, "antennas": antennas, "pilot_length": pilots, "block_slots": pilots + 1}
    air |= {"subcarriers": FRAME_BLOCKS, "block_subcarriers": 1}
    keys = [f"air.{key}={value}" for key, value in air.items()] + [f"traffic.{k}={v}" for k, v in TRAFFIC.items()]
    keys += [f"traffic.seed={seed}", "clusters.serving=all", "combiner.combiner=v", "scorer.masters_only=true"]
    keys += [f"estimator.estimation={estimation}", f"estimator.form={form}", "estimator.memory=1000"]
    return run_plan(make_plan(configured("mace", keys), frames=(LEARNT + SCORED) // FRAME_BLOCKS)).summary()


def median_error_db(setting: Setting, estimation: str, form: str, drops: int) -> float:
    """Over all users of all drops, at each user's master."""
    runs = (summary(setting, estimation, form, seed) for seed in range(1, drops + 1))
    return float(np.median([run["master_nmse_db"] for run in runs]))


def draw(path: Path, errors: dict[tuple[Setting, str, str], float]) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (label, settings) in zip(figure.subplots(1, 2, sharey=True), FIGURES.items(), strict=True):
        for estimation, (_, colour) in ESTIMATIONS.items():
            for form, dashes in FORMS.items():
                values = [errors[setting, estimation, form] for setting in settings.values()]
                axes.plot(list(settings), values, dashes, marker=".", color=colour)
        axes.set(xlabel=label, ylabel="Median channel error at the master (dB)", xticks=list(settings))
        axes.label_outer()
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    keys = [Line2D([], [], color=colour, linewidth=4, label=name) for name, colour in ESTIMATIONS.values()]
    keys += [Line2D([], [], color="0.2", linestyle=dashes, label=form.capitalize()) for form, dashes in FORMS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=20, help="random placements of the radios and users")
    parser.add_argument("--plot", type=Path, help="a picture to write; without it, only the first setting is run")
    options, errors = parser.parse_args(), {}
    logging.getLogger("rxpipe").setLevel(logging.ERROR)  # every radio serves every user here, which saves no fronthaul
    for setting in [each for figure in FIGURES.values() for each in figure.values()] if options.plot else [FIRST]:
        for form in FORMS:
            errors |= {
                (setting, each, form): median_error_db(setting, each, form, options.drops) for each in ESTIMATIONS
            }
            found = ", ".join(f"{each} {errors[setting, each, form]:.1f}" for each in ESTIMATIONS)
            print(f"L, K, N, τ = {setting}, {form}: {found} dB", flush=True)
    if options.plot:
        draw(options.plot, errors)
    return int(errors[FIRST, "local", "improved"] - errors[FIRST, "master", "improved"] < 2.5)


if __name__ == "__main__":
    sys.exit(main())
