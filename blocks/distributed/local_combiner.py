"""Combiners that a radio computes from its own estimates alone."""

from typing import Literal

import numpy as np

from rxpipe import Air, Message, UsageError, setting

from ..kernels import cluster_weights, weights
from ..kernels.arrays import Array, by_block
from ..kernels.compiler import load_kernels
from ..kernels.matrices import whitener
from ..messages import Frames, LocalChannels, LocalCouplings, LocalEstimates, OverheardChannels
from .radio_combiner import RadioCombiner

_FORCING = 1e9  # so much weight on the other users stands for forcing them to zero


def strong_users(gains: Array, share: float) -> Array:
    """The fewest with this share of the gain, strongest first."""
    order = np.argsort(-gains, kind="stable")
    return order[: np.searchsorted(np.cumsum(gains[order]), share * gains.sum()) + 1]


class LocalCombiner(RadioCombiner):
    """Combines a radio's antennas for each user that it serves, and tells the gain vᴴ ĥ.

    "lp-mmse" suppresses the users that it serves, and "l-mmse" all users. "partial-zf" cancels its strongest users
    for each other, with one antenna to spare, and leaves the rest to maximum ratio, "mr", whose gain it keeps.
    """

    combiner: Literal["lp-mmse", "l-mmse", "partial-zf", "mr"] = setting("lp-mmse", "The textbook's local combiners.")
    strong_share: float = setting(
        0.95, "Partial ZF: the strong users are the fewest with this share of the gain.", above=0, most=1
    )

    inputs = {"local": LocalChannels, "frames": Frames, "overheard": OverheardChannels}
    outputs = {"estimates": LocalEstimates, "couplings": LocalCouplings}
    optional = ("overheard", "couplings")

    def can_spare(self, port: str, air: Air) -> bool:
        return port == "overheard" and not self.uses(port, air)

    def uses(self, port: str, air: Air) -> bool:
        return port != "overheard" or self.combiner == "l-mmse"

    def prepare(self) -> None:
        super().prepare()
        self._coupled = "couplings" in (self.setup.connected or ())
        load_kernels(weights.KERNELS, cluster_weights.KERNELS if self._coupled else ())
        if self._coupled and self.combiner != "lp-mmse":
            raise UsageError(f'Cluster weights need the combiner "lp-mmse". For "{self.combiner}", fuse with "lsfd".')
        self._revision: tuple[int, int] | None = None

    def process(
        self, local: LocalChannels, frames: Frames, overheard: OverheardChannels | None = None
    ) -> LocalEstimates | list[Message]:
        if not local.users:
            nothing = self._nothing(local, calibrated=False)
            return [nothing, self._couplings(local)] if self._coupled else nothing
        with np.errstate(all="ignore"):
            estimates = self._combined(local, frames, *self.combiners(local, overheard), calibrated=False)
            return [estimates, self._couplings(local)] if self._coupled else estimates

    def combiners(self, local: LocalChannels, overheard: OverheardChannels | None = None) -> tuple[Array, Array]:
        """v [block, antenna, served user] and vᴴ ĥ [block, served user]."""
        known = overheard if overheard and self.combiner == "l-mmse" else local
        if self._revision != (revision := (known.revision, self.setup.rewirings)):
            self._plan(known)
            self._revision = revision
        channels, count = by_block(known.channels), len(local.users)
        if self.combiner.endswith("mmse"):
            unbiased, variance = weights.mmse_weights(channels, self._whitening, self._groups, 1.0)
            served = slice(count) if known is local else local.users
            self._unbiased, self._variance, gains = unbiased, variance, 1 / (1 + variance[:, served])
            return np.multiply(unbiased[:, :, served], gains[:, None], order="C"), gains
        combiners, gains = channels.swapaxes(1, 2).copy(), np.vecdot(channels, channels).real
        if len(strong := self._strong) > 1:
            forced, _ = weights.mmse_weights(channels.take(strong, 1), self._whitening, self._groups, _FORCING)
            combiners[:, :, strong] = forced[:, :, : len(strong)] * gains[:, None, strong]
        return combiners, gains

    def _couplings(self, local: LocalChannels) -> LocalCouplings:
        """Of the combiners just made."""
        shape, found, variance = local.channels.shape[:3], np.zeros(0, np.complex64), np.zeros(0, np.float32)
        if count := len(local.users):
            channels, variance = by_block(local.channels), self._variance
            found = cluster_weights.couplings(channels, self._unbiased, np.array([0, count]))
        return LocalCouplings(local.span, local.users, found.reshape(*shape, count), variance.reshape(shape))

    def _plan(self, known: LocalChannels) -> None:
        count, antennas = len(known.users), self.air.antennas
        if self.combiner.endswith("mmse"):
            factor = whitener(known.residual + known.errors.sum(axis=0, keepdims=True))[0]
        else:
            most = antennas - 1 if self.combiner == "partial-zf" else 0
            self._strong = np.sort(strong_users(known.gains, self.strong_share)[:most])
            count, factor = max(len(self._strong), 1), np.eye(antennas) / np.sqrt(known.gains.max() or 1)
        self._whitening = factor.astype(np.complex64)[None, None]
        self._groups = weights.plan_groups(np.zeros((count, 1), np.int32), np.zeros(count, np.int64), multi_user=True)
