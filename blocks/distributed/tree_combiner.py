"""The combiners of a user's whole cluster, with each radio holding only its own rows.

With Z block diagonal, w at a radio is Z⁻¹ Ĥ x, where (I + S) x = e and S is the sum of the radios' Ĥᴴ Z⁻¹ Ĥ.
"""

from collections.abc import Generator
from typing import Any, Literal

import numpy as np

from rxpipe import Exchange, setting

from ..kernels import shares, weights
from ..kernels.arrays import Array, by_block
from ..kernels.compiler import load_kernels
from ..kernels.matrices import whitener
from ..messages import Frames, LocalChannels, LocalEstimates
from .radio_combiner import RadioCombiner
from .trees import Exchanges, Trees


class _Solving:
    """A radio's part for fixed clusters: it sends its Gram matrix to the roots, and solves for its rooted users."""

    def __init__(self, radio: int, ranked: Array, antennas: int) -> None:
        self._trees = trees = Trees(radio, ranked)
        count, rooted = len(trees.users), np.flatnonzero(trees.ranked[:, 0] == radio)
        self._gram = shares.gram_products(count, antennas)
        self._rooted, self._solver, self._for_leaves = rooted, None, {}
        rows = {radio: rooted} | trees.leaves
        parts, outputs, entries, written = {}, {}, 0, len(rooted)  # the solver's output begins with the SINRs
        for member, own_rows in rows.items():
            served = np.flatnonzero((ranked == member).any(axis=1)).tolist()
            parts[member], entries = (entries, served), entries + len(served) * (len(served) + 1) // 2
            outputs[member] = {row: written + turn * len(served) for turn, row in enumerate(own_rows.tolist())}
            self._for_leaves[member] = slice(written, written := written + len(own_rows) * len(served))
        self._own = self._for_leaves.pop(radio)
        systems = []
        for turn, row in enumerate(rooted.tolist()):
            members = [member for member in rows if row in outputs[member]]
            ends = [outputs[member][row] for member in members]
            systems.append(shares.System(trees.users[row], [parts[member] for member in members], ends, turn))
        if systems:
            self._solver = shares.Solver(systems, entries)
        # The solutions come as its own, and then each root's.
        arrival = np.argsort(np.concatenate([rooted, *trees.roots.values()]))
        table = np.empty((antennas, count, count, 2), np.int64)
        table[..., 0] = np.arange(antennas)[:, None, None] + np.arange(count) * antennas
        table[..., 1] = arrival[:, None] * count + np.arange(count)
        self._mix = shares.Products(table.reshape(-1, count, 2), conjugate=False)

    def combiners(self, white: Array, directions: Array) -> Exchanges[tuple[Array, Array]]:
        """From F Ĥ and Z⁻¹ Ĥ [block, user, antenna]. The whole w has a gain equal to its SINR, which the root tells."""
        trees, (blocks, count, antennas) = self._trees, white.shape
        gram, sinr = self._gram(white, white), np.zeros((blocks, count), np.float32)
        grams = yield Exchange(dict.fromkeys(trees.roots, gram), list(trees.leaves))
        solved = self._solver(np.concatenate([gram, *grams.values()], axis=1)) if self._solver else gram[:, :0]
        sinr[:, self._rooted] = solved[:, : len(self._rooted)].real
        answers = yield Exchange({leaf: solved[:, part] for leaf, part in self._for_leaves.items()}, list(trees.roots))
        solutions = np.concatenate([solved[:, self._own], *answers.values()], axis=1)
        return self._mix(directions, solutions).reshape(blocks, antennas, -1), sinr


class TreeCombiner(RadioCombiner):
    """A radio's rows of the cluster's MMSE combiner, applied to its antennas.

    Combiner "w" suppresses the other users by their estimates. "v" knows them by their covariance at each radio
    alone, and so needs no exchange.
    """

    combiner: Literal["w", "v"] = setting("w", "Multi-user or single-user.")

    inputs = {"local": LocalChannels, "frames": Frames}
    exchanges = True

    def prepare(self) -> None:
        super().prepare()
        load_kernels(shares.KERNELS if self.combiner == "w" else weights.KERNELS)
        self._revision: tuple[int, int] | None = None
        self._ranked = b""

    def process(self, local: LocalChannels, frames: Frames) -> Generator[LocalEstimates | Exchange, Any, None]:
        if not local.users:
            yield self._nothing(local, calibrated=True)
            return
        if self._revision != (revision := (local.revision, self.setup.rewirings)):
            self._plan(local)
            self._revision = revision
        channels = by_block(local.channels)
        with np.errstate(all="ignore"):
            if self.combiner == "w":
                white = channels.reshape(-1, self.air.antennas) @ self._whitening
                directions = (white @ self._unwhitening).reshape(channels.shape)
            else:
                combiners, variance = weights.mmse_weights(channels, self._whitening, self._groups, 0.0)
                combiners[:, :, : len(local.users)] *= (sinr := 1 / variance)[:, None]
        if self.combiner == "w":
            combiners, sinr = yield from self._solving.combiners(white.reshape(channels.shape), directions)
        yield self._combined(local, frames, combiners, sinr, calibrated=True)

    def _plan(self, local: LocalChannels) -> None:
        count = len(local.users)
        if self.combiner == "v":
            self._whitening = whitener(local.others + local.errors)[:, None].astype(np.complex64)
            self._groups = weights.plan_groups(np.zeros((count, 1), np.int32), np.arange(count), multi_user=False)
            return
        factor = whitener(local.residual + local.errors.sum(axis=0, keepdims=True))[0].astype(np.complex64)
        self._whitening, self._unwhitening = factor.T, factor.conj()
        if self._ranked != (ranked := local.ranked.tobytes()):
            self._ranked, self._solving = ranked, _Solving(local.radio, local.ranked, self.air.antennas)
