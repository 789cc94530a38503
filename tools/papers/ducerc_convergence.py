"""DUCERC iterated on fixed data, beside the central fit: Figure 6 of Van Rompaey and Moonen, "Distributed Combined
Channel Estimation and Optimal Uplink Receive Combining for User-Centric Cell-Free Massive MIMO Systems".

Exits with 1 if it misses a mark.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from gevd_table1 import AIR, LONG, batches, started, sum_rate
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from rxpipe.blocks.distributed.ducerc import Iteration
from rxpipe.blocks.distributed.moments import Observed
from rxpipe.blocks.estimation.clusters import Clusters
from rxpipe.blocks.estimation.covariance import Covariance
from rxpipe.blocks.estimation.gevd import GevdTracker
from rxpipe.blocks.estimation.mmse_filters import MmseFilters
from rxpipe.blocks.estimation.oracle_covariances import OracleCovariances
from rxpipe.blocks.estimation.sampler import Sampler
from rxpipe.blocks.estimation.serving import block_diagonal
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.messages import Moments

RANKS = {(0, 1): "#0072B2", (0, 2): "#009E73", (8, 1): "#D55E00"}  # of a radio's block, and across radios
SHOWN = [1, 2, 3, 4, 6, 8, 12, 16, 20, 30, 40, 60, 80, 100]


def iterate(
    moments: Moments, antennas: int, pilots: int, block_rank: int, low_rank: int
) -> Iterator[tuple[Array, ...]]:
    """After each radio's turn, the estimators on the whole cluster, and each radio's errors and other users.

    The covariances of an extended vector follow from the cluster's, as they would from the same blocks again.
    """
    own, users = moments.own, np.arange(len(moments.own))
    others, places = (pilots * moments.every - own) / (pilots - 1), own.shape[1] // antennas
    rows = [slice(place * antennas, (place + 1) * antennas) for place in range(places)]
    radios = [Iteration(len(users), antennas, block_rank, low_rank) for _ in rows]
    for radio, at in zip(radios, rows, strict=True):
        radio.start(users, own[:, at, at], others[:, at, at])
    for turn in range(sys.maxsize):
        compressors = np.concatenate([radio.compressors for radio in radios], axis=1)
        xi, estimators, errors = [radio.compressed(users, radio.parts) for radio in radios], [], []
        for place, (radio, at) in enumerate(zip(radios, rows, strict=True)):
            extend = np.zeros((*own.shape[:2], antennas + low_rank), complex)
            extend[:, :, antennas:] = compressors
            extend[:, at] = np.eye(antennas, antennas + low_rank)
            seen = [extend.conj().mT @ each @ extend for each in (own, others)]
            observed = Observed(*seen, seen[0][:, 0] * 0, np.full(len(users), moments.blocks), pilots)
            fit = radio.update(users, observed, sum(xi) - xi[place], np.full(len(users), turn % places == place))
            estimators.append(fit.matrices[:, :antennas] @ extend.conj().mT)
            errors.append(fit.errors)
        yield np.concatenate(estimators, axis=1), np.stack(errors, 1), np.stack([others[:, at, at] for at in rows], 1)


def central_low_rank(moments: Moments, pilots: int, rank: int) -> Array:
    """√τ Q diag(σ) Xᴴ, the paper's equations (32) to (35)."""
    whiten = np.linalg.inv(np.linalg.cholesky(moments.own))
    values, vectors = np.linalg.eigh(whiten @ moments.every @ whiten.conj().mT)
    x, sigma = whiten.conj().mT @ vectors[:, :, :rank], np.maximum(1 - values[:, :rank], 0) / (pilots - 1)
    return np.sqrt(pilots) * (moments.own @ x * sigma[:, None]) @ x.conj().mT


def distances(found: Array, central: Array) -> Array:
    return np.linalg.norm(found - central, axis=(1, 2)) / np.linalg.norm(central, axis=(1, 2))


def one_drop(seed: int) -> dict[tuple[int, int], tuple[Array, Array]]:
    """For each rank, distances [shown iteration, user], and the shown sum rates with the central one last."""
    *learning, (truth, frames, pilots) = batches(seed)
    exact = started(OracleCovariances(serving=4)).process(truth)
    sampler, clusters = started(Sampler(first_blocks=LONG)), started(Clusters(serving=exact.clusters.tolist()))
    covariance = started(Covariance(method="window", memory=LONG, refresh_frames=AIR.batch_frames))
    *_, moments = (m for _, _, seen in learning for m in covariance.process(clusters.process(*sampler.process(seen))))
    results = {}
    for block_rank, low_rank in RANKS:
        model = "combined" if block_rank else "low-rank"
        tracker = started(GevdTracker(model=model, block_rank=block_rank or None, low_rank=low_rank, sweeps=30))
        central = started(MmseFilters(combiner="v")).process(tracker.process(moments))
        target = central.estimators if block_rank else central_low_rank(moments, AIR.pilot_length, low_rank)
        apart, rates = [], []
        steps = iterate(moments, AIR.antennas, AIR.pilot_length, block_rank, low_rank)
        for count, (estimators, errors, others) in zip(range(1, SHOWN[-1] + 1), steps, strict=False):
            if count in SHOWN:
                whitening = np.tril(np.linalg.inv(np.linalg.cholesky(block_diagonal(others + errors))))[:, None]
                filters = replace(central, estimators=estimators.astype("c8"), whitening=whitening.astype("c8"))
                apart.append(distances(estimators, target))
                rates.append(sum_rate(filters, exact, frames, pilots))
        results[block_rank, low_rank] = np.array(apart), np.array([*rates, sum_rate(central, exact, frames, pilots)])
    return results


def draw(path: Path, medians: dict[tuple[int, int], Array], rates: dict[tuple[int, int], Array]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for rank, colour in RANKS.items():
        left.semilogx(SHOWN, rates[rank][:-1], ".-", color=colour, label=f"Rank {{{rank[0]}, {rank[1]}}}")
        left.axhline(rates[rank][-1], color=colour, linestyle="--", linewidth=1)
        right.semilogy(SHOWN, medians[rank], ".-", color=colour)
    left.set(xlabel="Iterations", ylabel="Sum spectral efficiency with v (bit/s/Hz)", title="Dashed: the central fit")
    right.set(xlabel="Iterations", ylabel="Median relative distance", title="From the central estimator")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    for axes in left, right:
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=4, help="random placements of the users")
    parser.add_argument("--plot", type=Path, help="a picture to write")
    options = parser.parse_args()
    drops = [one_drop(seed) for seed in range(1, options.drops + 1)]
    medians = {rank: np.median(np.concatenate([drop[rank][0] for drop in drops], axis=1), axis=1) for rank in RANKS}
    rates = {rank: np.mean([drop[rank][1] for drop in drops], axis=0) for rank in RANKS}
    for rank in RANKS:
        apart = ", ".join(f"{medians[rank][SHOWN.index(count)]:.1e}" for count in (8, 20, 40, 100))
        rate, central = rates[rank][SHOWN.index(20)], rates[rank][-1]
        print(f"Rank {rank}: distance {apart} at 8, 20, 40, 100 iterations; sum SE {rate:.1f} at 20, of {central:.1f}")
    if options.plot:
        draw(options.plot, medians, rates)
    near = all(medians[rank][-1] <= 1e-3 for rank in RANKS if not rank[0])
    return int(not near or rates[8, 1][-2] < 0.98 * rates[8, 1][-1])


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
