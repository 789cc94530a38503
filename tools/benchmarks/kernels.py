"""Prints each kernel's CPU time per coherence block, and its ratio to the limit measured in the same run.

The kernels run in the receiver's order, Python wrappers included, on frames from a pool larger than the caches.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from limit import least_cpu_seconds, limit_us_per_block

from rxpipe.air import Air
from rxpipe.blocks.kernels.arrays import Array, aligned, cluster_channels
from rxpipe.blocks.kernels.combine import combine
from rxpipe.blocks.kernels.covariance import outer_sums
from rxpipe.blocks.kernels.despread import despread
from rxpipe.blocks.kernels.filtering import apply_filters, filter_bank
from rxpipe.blocks.kernels.grid import grid_of
from rxpipe.blocks.kernels.weights import mmse_weights, plan_groups

STAGES = ("despread", "filters", "weights", "combine", "outer_sums")
POOL_BYTES = 2**28
REFRESH_FRAMES, LEARNT_BLOCKS = 128, 1280  # as in the receiver, covariances take a sample of the blocks at each refresh


class Workload(NamedTuple):
    air: Air
    places: int  # radios in a cluster
    frames: int  # in one call
    dtype: type = np.complex64


WORKLOADS = {
    "testbed": Workload(Air(subcarriers=1200), 8, 8),
    "testbed-int16": Workload(Air(subcarriers=1200), 8, 8, np.int16),
    "testbed-realtime": Workload(Air(subcarriers=600), 8, 1),
    "64x16": Workload(Air(subcarriers=1200, radios=16, users=16), 16, 2),
    "16-radios-clustered": Workload(Air(subcarriers=1200, radios=16, antennas=16, users=32), 4, 1),
    "8-radios-clustered": Workload(Air(subcarriers=1200), 4, 4),
    "80-radios-clustered": Workload(Air(subcarriers=1200, radios=80, users=80), 4, 1),
}


def nearest_radios(air: Air, places: int, rng: np.random.Generator) -> Array:
    """Clusters of users dropped at random among radios on a grid."""
    row, column = np.divmod(np.arange(air.radios), np.ceil(np.sqrt(air.radios)))
    radios = column + 1j * row
    users = rng.choice(radios, air.users) + rng.uniform(-0.5, 0.5, (air.users, 2)) @ [1, 1j]
    return np.sort(np.argsort(abs(users[:, None] - radios))[:, :places]).astype(np.int32)


def frame_pool(workload: Workload, rng: np.random.Generator) -> Array:
    air = workload.air
    shape = (workload.frames, air.block_slots, air.subcarriers, air.channels)
    parts = rng.integers(-100, 100, (*shape, 2), np.int16)
    batch = parts if workload.dtype == np.int16 else parts.astype(np.float32).view(np.complex64)[..., 0]
    pool = aligned((max(POOL_BYTES // batch.nbytes, 2), *batch.shape), batch.dtype)
    pool[:] = batch
    return pool


def stage_us_per_block(workload: Workload, passes: int) -> Array:
    """For each stage, the lowest decile of its calls: like the limit, a time that other load disturbed little."""
    air, rng = workload.air, np.random.default_rng(0)
    pool, clusters = frame_pool(workload, rng), nearest_radios(air, workload.places, rng)
    columns, grid = cluster_channels(clusters, air.antennas), grid_of(pool.shape[1:], air.block_subcarriers)
    blocks, size = len(grid.blocks), columns.shape[1]
    bank = filter_bank(rng.standard_normal((air.users, size, size)) / size, columns, air.channels)
    distinct, group_of = np.unique(clusters, axis=0, return_inverse=True)
    groups = plan_groups(clusters, group_of.ravel(), multi_user=True)
    whitening = np.tile(np.eye(air.antennas, dtype=np.complex64), (len(distinct), workload.places, 1, 1))
    picks, signs = rng.integers(air.pilot_length, size=(blocks, air.users)), np.ones((blocks, air.users), np.float32)
    pilots = despread(pool[0], grid, air.pilot_length)

    def learn() -> None:
        outer_sums(learnt, own_rows, np.ones(LEARNT_BLOCKS), clusters, air.antennas)
        outer_sums(learnt, all_rows, np.ones(len(learnt)), distinct, air.antennas)

    learnt = np.resize(pilots, (LEARNT_BLOCKS * air.pilot_length, air.channels))
    own_rows = np.arange(0, len(learnt), air.pilot_length) + rng.integers(
        air.pilot_length, size=(air.users, LEARNT_BLOCKS)
    )
    all_rows = np.tile(np.arange(len(learnt)), (len(distinct), 1))
    learning = least_cpu_seconds(learn, passes) / (REFRESH_FRAMES * air.frame_blocks)

    seconds = []
    for call in range(passes * len(pool)):
        frames = pool[call % len(pool)]
        marks = [time.thread_time()]
        pilots = despread(frames, grid, air.pilot_length)
        marks.append(time.thread_time())
        channels = apply_filters(bank, pilots, picks, signs)
        marks.append(time.thread_time())
        weights, _ = mmse_weights(channels, whitening, groups, 1.0)
        marks.append(time.thread_time())
        combine(frames, grid, air.pilot_length, weights, columns)
        marks.append(time.thread_time())
        seconds.append(np.diff(marks))
    return np.append(np.quantile(seconds, 0.1, axis=0) / blocks, learning) * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--passes", type=int, default=20, help="through the pool")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload is called {', '.join(sorted(unknown))}")
    print("µs per block (ratio to the limit, which counts every user on every antenna)")
    print(f"{'':20}{'limit':>8}" + "".join(f"{stage:>15}" for stage in (*STAGES, "total")))
    for name in arguments.workloads or WORKLOADS:
        before = limit_us_per_block(WORKLOADS[name].air)
        times = stage_us_per_block(WORKLOADS[name], arguments.passes)
        limit = min(before, limit_us_per_block(WORKLOADS[name].air))
        print(f"{name:20}{limit:8.2f}" + "".join(f"{us:8.2f} ({us / limit:.2f})" for us in (*times, times.sum())))


if __name__ == "__main__":
    main()
