"""Scores precoders against the true channels."""

from collections import deque
from typing import Any

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from .. import bounds
from ..kernels.arrays import Array, by_block
from ..messages import Precoders, Truth
from .scorer import through_channels


def link_gains(precoders: Precoders, truth: Truth) -> dict[str, tuple[Array, Array]]:
    """`own` and `others` as the bounds take them, for the same vectors in both directions."""
    vectors = by_block(precoders.vectors)
    gains = through_channels(vectors, precoders.clusters, truth) / np.sqrt(truth.noise_power)
    own, powers = gains.diagonal(0, 1, 2), precoders.powers.reshape(len(gains), -1)
    leaks = np.where(np.eye(gains.shape[1], dtype=bool), 0, abs(gains) ** 2)
    return {
        "uplink": (own.copy(), leaks.sum(axis=2)),
        "downlink": (own.conj() * np.sqrt(powers), (powers[:, None] @ leaks)[:, 0]),
    }


class BoundsScorer(Block):
    """Gives the sum spectral efficiency of the precoders under three bounds, and that of their use in the uplink."""

    inputs = {"precoders": Precoders, "truth": Truth}

    blocks: int = setting(2000, "The last blocks that are scored: at most half of the run.", least=1, most=10**5)
    pilot_energy: float = setting(10.0, "The conditional bound's pilot, in data symbols.", least=0)

    def check(self, air: Air) -> None:
        if self.pilot_energy >= air.block_samples:
            raise UsageError(f"pilot_energy must be below a block's {air.block_samples} samples. Lower it.")

    def prepare(self) -> None:
        self._last = {way: deque[tuple[Array, Array]](maxlen=self.blocks) for way in ("uplink", "downlink")}
        self._count = 0

    def process(self, precoders: Precoders, truth: Truth) -> None:
        self._count += precoders.span.count * self.air.frame_blocks
        for way, gains in link_gains(precoders, truth).items():
            self._last[way].extend(zip(*gains, strict=True))

    def report(self) -> dict[str, Any]:
        air, found = self.air, {}
        for way, last in self._last.items() if self._count else ():
            own, others = map(np.array, zip(*list(last)[-((self._count + 1) // 2) :], strict=True))
            rates = {
                "optimistic": bounds.optimistic_rate(own, others),
                "conditional": bounds.conditional_rate(own, others, air.block_samples, self.pilot_energy),
                "use_and_forget": bounds.use_and_forget_rate(own, others),
            }
            found[way] = {name: each.sum() * air.data_samples / air.block_samples for name, each in rates.items()}
        return {"bounds": found} if found else {}
