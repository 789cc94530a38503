"""Rates and errors of training in bins, for one placing of radios and users: by closed form, and by running blocks."""

import functools
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import entr

from rxpipe import Air, Block, Setup
from rxpipe.blocks import theory
from rxpipe.blocks.detection.bin_receivers import FilterPerBin
from rxpipe.blocks.detection.fusion import Fusion
from rxpipe.blocks.detection.local_matched_filter import LocalMatchedFilter
from rxpipe.blocks.detection.matched_filter import MatchedFilter
from rxpipe.blocks.detection.soft_detector import SoftDetector
from rxpipe.blocks.estimation.strongest_radio import StrongestRadio
from rxpipe.blocks.frontend.distributed_time import DistributedTime
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.messages import Bins, Estimates, Truth
from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation
from rxpipe.blocks.sinks.scorer import Scorer
from rxpipe.blocks.sources.generator import Generator

RAYLEIGH = {"spacing_m": 50, "rice_db": -100, "antenna_correlation": False}
PAPER_TRAFFIC = {**RAYLEIGH, "area_m": 1000, "power_control": 0}
# The paper states no d for GST. Its regular pilots take 2 of the 6 samples.
PAPER_SYMBOLS = {"gst": 3, "superimposed": 6, "regular-pilots": 4}

B = TypeVar("B", bound=Block)


def paper_air(training: str, users: int, symbols: int | None = None, share: float = 0.5) -> Air:
    return Air(
        radios=32, antennas=2, users=users, subcarriers=40, block_subcarriers=1, block_slots=6, modulation="qpsk",
        training=training, data_symbols=symbols or PAPER_SYMBOLS[training], pilot_share=share,
    )  # fmt: skip


def started(block: B, air: Air, **setup: Any) -> B:
    block.start(Setup(air, **setup))
    return block


class Drop:
    """Batches of generated frames. Receivers learn from all, and are judged on the last."""

    def __init__(self, air: Air, traffic: dict[str, Any], seed: int, batches: int = 2) -> None:
        stream = started(Generator(seed=seed, **traffic), air, frames=batches * air.batch_frames).stream()
        transform, self.air = started(DistributedTime(), air), air
        self.batches: list[Bins] = []
        for truth, slots in zip(stream, stream, strict=True):
            self.batches += transform.process(slots)
            self.truth: Truth = truth

    @property
    def snr(self) -> Array:
        """[user, radio]. Rayleigh fading has no line of sight to add."""
        return self.truth.scattered.diagonal(0, 2, 3).real.mean(axis=2) / self.truth.noise_power

    def measured_rate(self, estimates: Estimates) -> float:
        """The scorer's d / T times Σ log2(1 + SINR)."""
        scorer = started(Scorer(warmup_blocks=0), self.air)
        scorer.process(estimates, self.truth)
        return scorer.report()["spectral_efficiency"]

    def decided_rate(self, symbols: Array) -> float:
        """d / T times the capacity of all users' hard-decided bits."""
        air, bits = self.air, BITS_PER_SYMBOL[self.air.modulation]
        decided = abs(symbols.reshape(*self.truth.sent.shape, 1) - constellation(air.modulation)).argmin(axis=-1)
        wrong = np.bitwise_count(decided ^ self.truth.sent).mean(axis=(0, 1, 2)) / bits
        capacity = 1 - (entr(wrong) + entr(1 - wrong)) / np.log(2)
        return float(capacity.sum()) * bits * air.data_samples / air.block_samples

    def square_errors(self, estimates: Estimates) -> Array:
        """[frame, position]"""
        return (abs(estimates.symbols - constellation(self.air.modulation)[self.truth.sent]) ** 2).mean(axis=(2, 3))

    def central(self, **settings: Any) -> Estimates:
        return next(started(MatchedFilter(**settings), self.air).process(self.batches[-1]))

    def at_level(self, level: int) -> Estimates:
        """As gst-local and gst-paper join the blocks."""
        if level == 4:
            return self.central()
        air, own_air, selection = self.air, replace(self.air, radios=1), None
        radios = [started(LocalMatchedFilter(level=level), own_air, radio=radio) for radio in range(air.radios)]
        for bins in self.batches:
            sent = (block.process(bins.at_radio(radio, air), selection) for radio, block in enumerate(radios))
            local, *powers = zip(*sent, strict=True)
            if powers:
                selection = started(StrongestRadio(), air).process(*powers)
        return started(Fusion(), air).process(local)

    def soft(self) -> Array:
        detector = started(SoftDetector(), self.air)
        *_, last = (list(detector.process(bins)) for bins in self.batches)
        return np.concatenate([message.symbols for message in last if isinstance(message, Estimates)])

    def soft_with_true_gains(self) -> Array:
        receiver, noise = FilterPerBin(self.air), self.truth.noise_power
        receiver.expect(self.snr * noise, np.full(self.air.radios, noise))
        return receiver(self.batches[-1].by_block(), receiver.usual_passes)[0].symbols


@functools.cache
def paper_snr(users: int, seed: int) -> Array:
    return Drop(replace(paper_air("gst", users), subcarriers=1), PAPER_TRAFFIC, seed, batches=1).snr


def printed_rates(air: Air, snr: Array) -> Array:
    """[user], as the paper defines them: the estimation error counts as signal, and there is no d / T."""
    signal, *unwanted = theory.matched_filter_powers(air, snr)
    return np.log2(1 + signal / sum(unwanted))


def corrected_rates(air: Air, snr: Array) -> Array:
    return np.log2(1 + theory.matched_filter_sinr(air, snr)) * air.data_samples / air.block_samples


DEFINITIONS = {"printed": printed_rates, "corrected": corrected_rates}


def closed_form_rate(air: Air, definition: str, where: str, drops: int) -> float:
    """The mean sum rate at the "centre", at each user's "strongest radio", or at the "mean radio"."""
    rates, own_air, sums = DEFINITIONS[definition], replace(air, radios=1), []
    for snr in (paper_snr(air.users, seed) for seed in range(1, drops + 1)):
        if where == "centre":
            sums.append(rates(air, snr).sum())
        elif where == "mean radio":
            sums.append(np.mean([rates(own_air, own[:, None]).sum() for own in snr.T]))
        else:
            sums.append(sum(rates(own_air, snr[:, [radio]])[user] for user, radio in enumerate(snr.argmax(axis=1))))
    return float(np.mean(sums))


def simulated_rates(air: Air, drops: int) -> Array:
    """The mean sum rate at levels 1 to 4."""
    placings = (Drop(air, PAPER_TRAFFIC, seed) for seed in range(1, drops + 1))
    return np.mean([[drop.measured_rate(drop.at_level(level)) for level in (1, 2, 3, 4)] for drop in placings], axis=0)
