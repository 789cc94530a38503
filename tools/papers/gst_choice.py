"""When GST beats pilots, with the default receiver: 8 users on the testbed's radios, all at the same SNR."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from gst_measures import RAYLEIGH, Drop

from rxpipe import Air
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.theory import best_training

# Samples in a block, modulation, and each user's SNR over all antennas in dB.
CASES = [(168, "qpsk", 10), (168, "16qam", 16), (12, "qpsk", 12), (12, "16qam", 19), (6, "qpsk", 12), (6, "16qam", 19)]
# For each block length: d and λ.
GRIDS = {168: ((160, 164), (0.06, 0.11)), 12: ((8, 9, 10, 11), (0.25, 0.4, 0.55)), 6: ((3, 4, 5), (0.35, 0.5, 0.65))}


def compare(samples: int, modulation: str, snr_db: float, drops: int) -> dict[str, tuple[float, Air]]:
    """Each scheme's mean rate of hard-decided bits, and its air."""
    narrow = {"subcarriers": 12, "block_subcarriers": 1, "block_slots": samples}
    shape = {"subcarriers": 36} if samples == 168 else narrow
    default = Air(training="gst", modulation=modulation, **shape)
    traffic = {**RAYLEIGH, "area_m": 500, "power_control": 1, "snr_db": snr_db, "snr_reference": "total"}
    # Training is tuned once, on a placing that is not among those scored.
    snr = Drop(default, traffic, seed=drops + 1, batches=1).snr

    def rated(air: Air, receiver: Callable[[Drop], Array] = Drop.soft) -> tuple[float, Air]:
        placings = (Drop(air, traffic, seed) for seed in range(1, drops + 1))
        return float(np.mean([drop.decided_rate(receiver(drop)) for drop in placings])), air

    def tuned(training: str) -> Air:
        air = replace(default, training=training)
        symbols, share, _ = best_training(air, snr)
        return replace(air, data_symbols=symbols, pilot_share=share)

    def best_of_grid(training: str, receiver: Callable[[Drop], Array]) -> tuple[float, Air]:
        airs = (replace(default, training=training, data_symbols=d, pilot_share=share) for d, share in product(*grid))
        return max((rated(air, receiver) for air in airs), key=lambda result: result[0])

    results, grid = {}, GRIDS[samples]
    if samples > default.users:
        results["Orthogonal pilots, tuned"] = rated(tuned("regular-pilots"))
    results["GST, defaults"] = rated(default)
    results["GST, tuned"] = rated(tuned("gst"))
    results["GST, best of a grid"] = best = best_of_grid("gst", Drop.soft)
    results["The same, true gains"] = rated(best[1], Drop.soft_with_true_gains)
    results["Regular pilots, true gains"] = told = best_of_grid("regular-pilots", Drop.soft_with_true_gains)
    results["The same, learnt gains"] = rated(told[1])
    results["Superimposed, tuned"] = rated(tuned("superimposed"))
    return results


def print_choice(drops: int) -> None:
    logging.getLogger("rxpipe").setLevel(logging.ERROR)  # pilots are reused on purpose, which every run would warn of
    columns = [compare(*case, drops) for case in CASES]
    print(f"\nThe soft receiver, simulated in {drops} drops: hard-decided bits per sample (d, λ)")
    print(" " * 27 + "".join(f"{f'T={samples} {modulation} {db} dB':>19}" for samples, modulation, db in CASES))
    for name in columns[0]:
        print(f"{name:<27}" + "".join(f"{_cell(*column[name]) if name in column else '-':>19}" for column in columns))


def _cell(rate: float, air: Air) -> str:
    return f"{rate:.2f} ({air.data_samples}, {air.pilot_energy_share:.2f})"
