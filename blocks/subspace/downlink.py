"""Precoders and powers for the downlink, from the uplink's channel estimates."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..kernels import matrices, weights
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..memory import require_room
from ..messages import LocalChannels, Precoders
from ..training import require_assigned_pilots
from .cluster_fusion import Weigher
from .vectors import by_cluster, channels_of, cluster_mmse, cluster_zero_forcing, local_zero_forcing


class Downlink(Block):
    """Reuses the uplink's combiners as precoders, with the powers that give each user its uplink SINR.

    "local-zf" and "local-partial-zf" are the baselines: each radio precodes alone, and shares an equal budget among
    its users in proportion to their gains. The powers add up to those of the users that are served.
    """

    precoder: Literal["mmse", "zf", "local-zf", "local-partial-zf"] = setting(
        "mmse", "Local MMSE with cluster weights, cluster zero forcing, or a radio's own zero forcing."
    )
    powers: Literal["duality", "paper", "equal"] = setting(
        "duality", 'With "paper", duality takes a precoder to be equally strong at all its radios.'
    )

    inputs = {"local": LocalChannels}
    outputs = {"precoders": Precoders}
    gathers = ("local",)
    spares_radios = True

    def check(self, air: Air) -> None:
        require_assigned_pilots(air)
        if self.precoder.startswith("local") and self.powers != Downlink.powers:
            raise UsageError(f'With the precoder "{self.precoder}" each radio sets its own powers. Leave powers out.')
        require_room(48 * air.batch_frames * air.frame_blocks * air.users**2, "The users' couplings", "Lower air.users")

    def prepare(self) -> None:
        load_kernels(weights.KERNELS, matrices.KERNELS)
        self._weigher = Weigher(self.air.users)

    def process(self, local: tuple[LocalChannels, ...]) -> Precoders:
        air, span = self.air, local[0].span
        with np.errstate(all="ignore"):
            rows = [np.nan_to_num(own, posinf=0, neginf=0) for own in self._rows(local)]
            energies = np.zeros((len(rows[0]), air.users))
            for radio, own in zip(local, rows, strict=True):
                energies[:, radio.users] += np.vecdot(own, own).real
            scales = np.where(energies > 0, energies**-0.5, 0)
        rows = [own * scales[:, radio.users, None] for radio, own in zip(local, rows, strict=True)]
        served = energies > 0
        if self.precoder.startswith("local"):
            powers = energies
        else:
            powers = served if self.powers == "equal" else dual_powers(local, rows, served, self.powers == "paper")
        vectors, clusters = by_cluster(local, rows, air.users)
        blocks = span.count, air.frame_blocks
        return Precoders(span, vectors.reshape(*blocks, air.users, -1), powers.reshape(*blocks, -1).astype("f4"), clusters)

    def _rows(self, local: Sequence[LocalChannels]) -> list[Array]:
        if self.precoder == "mmse":
            return cluster_mmse(local, self._weigher)
        if self.precoder == "zf":
            return cluster_zero_forcing(local, self.air.users)[0]
        busy = [radio.users for radio in local if radio.users]
        budget, rows = len(set().union(*busy)) / max(len(busy), 1), []
        for radio in local:
            own = local_zero_forcing(radio, self.precoder == "local-partial-zf")
            gains = radio.gains * own.any(axis=2)
            rows.append(own * np.sqrt(budget * gains / gains.sum(axis=1, keepdims=True))[:, :, None])
        return rows


def dual_powers(local: Sequence[LocalChannels], rows: Sequence[Array], served: Array, even: bool) -> Array:
    """Powers [block, user] for unit precoders, under which the nominal SINRs are those of the uplink.

    A user reaches a radio that does not serve it with its mean gain, from no direction in particular.
    """
    blocks, users = served.shape
    known, unknown = np.zeros((blocks, users, users), complex), np.zeros((blocks, users, users))
    sizes = np.bincount([user for radio in local for user in radio.users], minlength=users)
    for radio, own in zip(local, rows, strict=True):
        if radio.unserved is None:
            raise UsageError("Duality needs the gains that the block 'projection' sends. Use it, or equal powers.")
        listed = np.array(radio.users, np.int64)
        known[:, listed[:, None], listed] += own.conj() @ channels_of(radio).mT
        shares = 1 / sizes[listed] if even else np.vecdot(own, own).real
        unknown[:, listed] += shares[..., None] * radio.unserved
    noise = float(np.median([radio.noise for radio in local if radio.users] or [1.0]))
    between = served[:, :, None] & served[:, None] & ~np.eye(users, dtype=bool)
    leaks = np.where(between, np.nan_to_num(abs(known) ** 2 + unknown), 0) / noise  # [combiner, sender]
    # The users' own gains cancel from the conditions, which keeps them well posed at a high SINR.
    system = (1 + leaks.sum(axis=2))[:, :, None] * np.eye(users) - leaks.mT
    return np.asarray(np.linalg.solve(system, served[:, :, None].astype(float))[:, :, 0])
