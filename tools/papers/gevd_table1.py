"""The 16 x 16 row of Table 1 in Van Rompaey and Moonen, "Distributed Combined Channel Estimation and Optimal
Uplink Receive Combining for User-Centric Cell-Free Massive MIMO Systems", made with rxpipe's blocks.

Exits with 1 if a receiver misses its mark.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from rxpipe import Air, Block, Setup
from rxpipe.blocks.detection.combiner import Combiner
from rxpipe.blocks.estimation.clusters import Clusters
from rxpipe.blocks.estimation.covariance import Covariance
from rxpipe.blocks.estimation.estimator import ChannelEstimator
from rxpipe.blocks.estimation.gevd import GevdTracker
from rxpipe.blocks.estimation.least_squares import LeastSquaresFilters
from rxpipe.blocks.estimation.mmse_filters import MmseFilters
from rxpipe.blocks.estimation.oracle_covariances import OracleCovariances
from rxpipe.blocks.estimation.sampler import Sampler
from rxpipe.blocks.frontend.despread import Despread
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.kernels.arrays import Array, cluster_channels
from rxpipe.blocks.messages import Covariances, Filters, Frames, Pilots, Truth
from rxpipe.blocks.sources.generator import Generator

# The rate follows from the pilots alone, so one data sample a block is enough. A frame is the short training.
AIR = Air(radios=16, antennas=16, users=32, subcarriers=500, block_subcarriers=1, block_slots=5)
TRAFFIC = {
    "layout": "squares", "reach": "corners", "spacing_m": 300, "height_m": 0, "min_distance_m": 35,
    "loss_at_1m_db": 35.3, "loss_exponent": 3.76, "shadowing_db": 0, "noise_dbm": -97, "power_control": 0, "rice_db": 0,
}  # fmt: skip
DATA_SHARE = 0.98
SHORT, LONG = 500, 10000  # blocks learnt from

# Receiver and blocks learnt from; the paper's figure; what it is measured against; the least share of that.
ROWS = [
    ("oracle w", LONG, 127.4, "oracle w", None),
    ("oracle v", LONG, 118.5, "oracle w", None),
    ("w", LONG, 123.4, "oracle w", 0.95),
    ("blended", LONG, None, "oracle w", 0.95),
    ("v", LONG, 117.1, "oracle v", 0.96),
    ("least squares", LONG, 42.9, "oracle w", None),
    ("w", SHORT, None, "oracle w", 0.90),
    ("blended", SHORT, None, "oracle w", 0.90),
    ("v", SHORT, None, "oracle w", 0.90),
]

B = TypeVar("B", bound=Block)


def started(block: B) -> B:
    block.start(Setup(AIR, frames=LONG // AIR.frame_blocks + AIR.batch_frames))
    return block


def batches(seed: int) -> Iterator[tuple[Truth, Frames, Pilots]]:
    stream, framer, despread = started(Generator(seed=seed, **TRAFFIC)).stream(), started(Framer()), started(Despread())
    for truth, slots in zip(stream, stream, strict=True):
        (frames,) = framer.process(slots)
        yield truth, frames, despread.process(frames)


def sum_rate(filters: Filters, exact: Covariances, frames: Frames, pilots: Pilots) -> float:
    """The paper's equation (83), which judges every combiner by the oracle's estimates and their errors."""
    estimator, columns = started(ChannelEstimator()), cluster_channels(exact.clusters, AIR.antennas)
    oracle = started(MmseFilters()).process(exact)
    _, weights = started(Combiner()).process(estimator.process(pilots, filters), frames)
    disturbance = np.eye(AIR.channels, dtype=complex)
    for own, covariance, matrix in zip(columns, exact.users, oracle.estimators, strict=True):
        disturbance[np.ix_(own, own)] += covariance - np.sqrt(AIR.pilot_length) * matrix @ covariance
    w = on_all_antennas(weights.weights.swapaxes(2, 3), columns)
    h = on_all_antennas(estimator.process(pilots, oracle).channels, columns)
    powers = abs(w.conj() @ h.swapaxes(1, 2)) ** 2
    wanted = powers.diagonal(0, 1, 2)
    unwanted = powers.sum(axis=2) - wanted + np.vecdot(w, w @ disturbance.T).real
    sinr = np.divide(wanted, unwanted, out=np.zeros_like(wanted), where=wanted > 0)
    return DATA_SHARE * float(np.log2(1 + sinr).sum(axis=1).mean())


def on_all_antennas(per_cluster: Array, columns: Array) -> Array:
    """[block, user, channel] from [frame, position, user, cluster antenna]."""
    blocks = per_cluster.reshape(-1, *columns.shape)
    full = np.zeros((len(blocks), AIR.users, AIR.channels), complex)
    full[:, np.arange(AIR.users)[:, None], columns] = blocks
    return full


def one_drop(seed: int) -> dict[tuple[str, int], float]:
    """Every receiver is judged on the last batch, which none has learnt from."""
    *learning, (truth, frames, pilots) = batches(seed)
    exact = started(OracleCovariances(serving=4)).process(truth)
    sampler, clusters = started(Sampler(first_blocks=LONG)), started(Clusters(serving=exact.clusters.tolist()))
    covariance = started(Covariance(method="window", memory=LONG, refresh_frames=AIR.batch_frames))
    tracker = started(GevdTracker(block_rank=8, low_rank=1))
    filters = {(f"oracle {form}", LONG): started(MmseFilters(combiner=form)).process(exact) for form in "wv"}
    for _, _, seen in learning:
        for moments in covariance.process(clusters.process(*sampler.process(seen))):
            learnt, blocks = tracker.process(moments), round(moments.blocks)
            if blocks in (SHORT, LONG):
                filters["least squares", blocks] = started(LeastSquaresFilters()).process(moments)
                for form in "w", "v", "blended":
                    filters[form, blocks] = started(MmseFilters(combiner=form)).process(learnt)
    return {(name, blocks): sum_rate(filters[name, blocks], exact, frames, pilots) for name, blocks, *_ in ROWS}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=20, help="random placements of the users")
    drops, rates = parser.parse_args().drops, defaultdict(list)
    for seed in range(1, drops + 1):
        print(f"Drop {seed} of {drops}", end="\r", file=sys.stderr)
        for row, rate in one_drop(seed).items():
            rates[row].append(rate)
    print(f"{'Receiver':<15}{'Blocks':>7}{'Paper':>8}{'Sum rate':>10}  Share")
    missed = False
    for name, blocks, printed, reference, mark in ROWS:
        rate = np.mean(rates[name, blocks])
        share = rate / np.mean(rates[reference, LONG])
        verdict = "" if mark is None else f", {'meets' if share >= mark else 'MISSES'} {mark:.2f}"
        missed |= mark is not None and share < mark
        print(f"{name:<15}{blocks:>7}{printed or '':>8}{rate:>10.1f}  {share:.3f} of {reference}{verdict}")
    return int(missed)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
