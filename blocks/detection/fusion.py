"""Joins what the radios have estimated on their own."""

from collections.abc import Sequence

import numpy as np

from rxpipe import Block, Span

from ..kernels import by_user
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..messages import Estimates, LocalEstimates
from .confidence import Confidence
from .matching import MeasuredEstimates


class Fusion(Block):
    """Divides the radios' summed numerators by their summed weights."""

    inputs = {"local": LocalEstimates}
    outputs = {"estimates": Estimates}
    gathers = ("local",)
    spares_radios = True

    def prepare(self) -> None:
        load_kernels(by_user.SUM_KERNELS)
        self._estimates, self._confidence = MeasuredEstimates(self.air), Confidence(self.air)

    def process(self, local: tuple[LocalEstimates, ...]) -> Estimates:
        return self._fused(local, None)

    def _fused(self, local: Sequence[LocalEstimates], factors: Array | None) -> Estimates:
        """Each radio's numerators and weights count `factors` [radio, user] times, or else once."""
        air, span = self.air, local[0].span
        sums = by_user.UserSums(blocks := span.count * air.frame_blocks, air.data_samples, air.users)
        weights = np.zeros((air.users, span.count, air.frame_blocks), np.float32 if factors is None else np.complex64)
        listed = [(radio, np.array(radio.users, np.int64)) for radio in local if len(radio.users)]
        with np.errstate(all="ignore"):  # what is not finite leaves as unknown
            for radio, users in listed:
                own = radio.weights if factors is None else radio.weights * factors[radio.radio, users]
                weights[users] += own.transpose(2, 0, 1)
            inverse = np.ascontiguousarray(1 / weights.reshape(air.users, blocks).T)
            scales = inverse.astype(np.complex64)
            for radio, users in listed:
                numerators = radio.numerators.reshape(blocks, air.data_samples, len(users))
                sums.add(numerators, users, scales if factors is None else scales * factors[radio.radio])
        symbols = sums.total()
        if factors is not None or not local[0].calibrated:
            return self._estimates(span, symbols)
        return calibrated_estimates(span, symbols, inverse, self._confidence)


def calibrated_estimates(span: Span, symbols: Array, predicted: Array, confidence: Confidence) -> Estimates:
    """With zeros where nothing is known."""
    variance = confidence(symbols, predicted)
    if variance.max() == np.inf:
        symbols.swapaxes(1, 2)[np.isinf(variance)] = 0
    return Estimates.of_blocks(span, symbols, variance)
