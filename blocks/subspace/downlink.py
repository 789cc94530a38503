"""Precoders and powers for the downlink, from the uplink's channel estimates."""

from typing import Literal

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..kernels.arrays import Array, by_block
from ..memory import require_room
from ..messages import PairChannels, Precoders
from ..training import require_assigned_pilots
from .pairs import by_cluster, gains_of, slices_of
from .vectors import ClusterMmse, cluster_zero_forcing, local_zero_forcing


class Downlink(Block):
    """Reuses the uplink's combiners as precoders, with the powers that give each user its uplink SINR.

    "local-zf" and "local-partial-zf" are the baselines: each radio precodes alone, and shares an equal budget among
    its users in proportion to their gains. The powers add up to those of the users that are served.
    """

    precoder: Literal["mmse", "lsfd", "zf", "local-zf", "local-partial-zf"] = setting(
        "mmse", "A method of cluster-combiner, or a radio's own zero forcing."
    )
    powers: Literal["duality", "paper", "equal"] = setting(
        "duality", 'With "paper", duality takes a precoder to be equally strong at all its radios.'
    )

    inputs = {"pairs": PairChannels}
    outputs = {"precoders": Precoders}

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)
        if self.precoder.startswith("local") and self.powers != Downlink.powers:
            raise UsageError(f'With the precoder "{self.precoder}" each radio sets its own powers. Leave powers out.')
        require_room(48 * air.batch_frames * air.frame_blocks * air.users**2, "The users' couplings", "Lower air.users")

    def prepare(self) -> None:
        self._mmse = ClusterMmse(self.precoder == "lsfd")

    def process(self, pairs: PairChannels) -> Precoders:
        air, rows = self.air, by_block(pairs.channels)
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(self._rows(pairs), posinf=0, neginf=0) if len(pairs.users) else rows
            energies: Array = np.zeros((len(rows), air.users))
            np.add.at(energies.T, pairs.users, np.vecdot(rows, rows).real.T)
            rows = rows * np.where(served := energies > 0, energies**-0.5, 0)[:, pairs.users, None]
        if self.precoder.startswith("local"):
            powers = energies
        else:
            powers = served if self.powers == "equal" else dual_powers(pairs, rows, served, self.powers == "paper")
        (vectors, clusters), shape = by_cluster(pairs, rows), (pairs.span.count, air.frame_blocks, air.users)
        return Precoders(pairs.span, vectors.reshape(*shape, -1), powers.reshape(shape).astype(np.float32), clusters)

    def _rows(self, pairs: PairChannels) -> Array:
        if self.precoder == "zf":
            return cluster_zero_forcing(pairs)[0]
        if self.precoder in ("mmse", "lsfd"):
            combiners, weights, _ = self._mmse(pairs)
            return np.asarray(combiners.mT[:, : len(pairs.users)] * weights[:, :, None].astype(complex))
        channels, gains, rows = by_block(pairs.channels), gains_of(pairs), []
        busy = [own for own in slices_of(pairs) if own.stop > own.start]
        budget = len(np.unique(pairs.users)) / len(busy)
        for own in busy:
            directions = local_zero_forcing(channels[:, own], gains[own], self.precoder == "local-partial-zf")
            shares = gains[own] * directions.any(axis=2)
            rows.append(directions * np.sqrt(budget * shares / shares.sum(axis=1, keepdims=True))[:, :, None])
        return np.concatenate(rows, axis=1)


def dual_powers(pairs: PairChannels, rows: Array, served: Array, even: bool) -> Array:
    """Powers [block, user] for unit precoders, under which the nominal SINRs are those of the uplink.

    A user reaches a radio that does not serve it with its mean gain, from no direction in particular.
    """
    (blocks, users), channels = served.shape, by_block(pairs.channels)
    known, unknown = np.zeros((blocks, users, users), complex), np.zeros((blocks, users, users))
    shares = 1 / np.bincount(pairs.users)[None, pairs.users] if even else np.vecdot(rows, rows).real
    for own, unserved in zip(slices_of(pairs), pairs.unserved, strict=True):
        listed = pairs.users[own]
        known[:, listed[:, None], listed] += rows[:, own].conj() @ channels[:, own].mT
        unknown[:, listed] += shares[:, own, None] * unserved
    between = served[:, :, None] & served[:, None] & ~np.eye(users, dtype=bool)
    leaks = np.where(between, np.nan_to_num(abs(known) ** 2 + unknown), 0) / np.median(pairs.noise)  # [v, sender]
    # The users' own gains cancel from the conditions, which keeps them well posed at a high SINR.
    system = (1 + leaks.sum(axis=2))[:, :, None] * np.eye(users) - leaks.mT
    return np.asarray(np.linalg.solve(system, served[:, :, None].astype(float))[:, :, 0])
