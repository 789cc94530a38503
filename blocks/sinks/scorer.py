"""Scores a receiver against the truth, or else against a known payload."""

import math
from typing import Any

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..absence import cluster_flags
from ..kernels import random, score
from ..kernels.arrays import Array, by_block, cluster_channels
from ..kernels.compiler import load_kernels
from ..messages import Channels, Estimates, LocalChannels, PairChannels, Truth, Weights
from ..modulation import BITS_PER_SYMBOL, constellation
from ..simulation.payload import payload
from ..subspace.pairs import radios_of
from .tally import Tally

_FEWEST_SAMPLES = 16  # with fewer, fitting the gain flatters a measured SINR by more than 0.4 dB
_LEAST_RATIO = 1e-12  # stands for 0, which has no value in dB

# What is summed over the blocks in which a user sends.
_SUMS = range(10)
_BLOCKS, _WRONG, _WRONG_BITS, _RATE, _CHANNEL_ERROR, _CHANNEL_ENERGY, _POWER, _ALONG, _ACROSS, _ENERGY = _SUMS


def needs_weights(air: Air) -> bool:
    """Whether blocks are too short to measure a SINR from their symbols."""
    return air.data_samples < _FEWEST_SAMPLES


class Scorer(Block):
    """Measures the symbol and bit error rates, the sum rate and the channel estimates' error."""

    inputs = {
        "estimates": Estimates, "truth": Truth, "channels": Channels, "weights": Weights, "local": LocalChannels,
        "pairs": PairChannels,
    }  # fmt: skip
    optional = ("channels", "weights", "local", "pairs")
    gathers = ("local",)
    spares_radios = True

    warmup_blocks: int | None = setting(
        None, "Blocks left out at the start: at most, and by default, half of the run.", least=0
    )
    every: int = setting(1, "Score one batch of frames in this many, to save time.", least=1)
    masters_only: bool = setting(False, "Measure the radios' own channel estimates at each user's strongest alone.")

    def can_spare(self, port: str, air: Air) -> bool:
        return port in self.optional or (port == "truth" and air.payload_seed is not None)

    def uses(self, port: str, air: Air) -> bool:
        return port != "weights" or needs_weights(air)

    def check(self, air: Air) -> None:
        if self.every > 1 and self.warmup_blocks is not None:
            raise UsageError("warmup_blocks counts every block, so it cannot be set while `every` is above 1.")

    def prepare(self) -> None:
        load_kernels(score.KERNELS, () if self.air.payload_seed is None else random.NOISE_KERNELS)
        self._points = constellation(self.air.modulation)
        self._frames = Tally(len(_SUMS), self.air.users)
        self._after_warmup = np.zeros((len(_SUMS), self.air.users))
        self._pooled = False

    def process(
        self,
        estimates: Estimates,
        truth: Truth | None = None,
        channels: Channels | None = None,
        weights: Weights | None = None,
        local: tuple[LocalChannels, ...] | None = None,
        pairs: PairChannels | None = None,
    ) -> None:
        air = self.air
        if estimates.span.first // air.batch_frames % self.every:
            return
        sent = np.ascontiguousarray(by_block(payload(air, estimates.span) if truth is None else truth.sent))
        scores = score.score_blocks(np.ascontiguousarray(by_block(estimates.symbols), np.complex64), sent, self._points)
        exact = None if truth is None or truth.shifted else truth  # whose channels are those that the receiver saw
        true_sinr = _true_sinr(weights, exact, air) if exact and weights and needs_weights(air) else None
        sinr = scores.sinr if true_sinr is None else true_sinr

        sums = np.zeros((len(sent), len(_SUMS), air.users))
        sums[:, _BLOCKS], sums[:, _RATE] = 1, np.log2(1 + sinr)
        sums[:, _WRONG], sums[:, _WRONG_BITS] = scores.wrong_symbols, scores.wrong_bits
        if needs_weights(air) and true_sinr is None:
            self._pooled = True
            sums[:, _POWER], sums[:, _ENERGY] = scores.power, scores.energy
            sums[:, _ALONG], sums[:, _ACROSS] = scores.correlation.real, scores.correlation.imag
        if exact and channels:
            sums[:, _CHANNEL_ERROR], sums[:, _CHANNEL_ENERGY] = _channel_energies(channels, exact, air)
        if exact and local:
            for radio in local:
                energies = _local_energies(radio, exact, self.masters_only)
                sums[:, _CHANNEL_ERROR : _CHANNEL_ENERGY + 1, radio.users] += energies
        if exact and pairs:
            np.add.at(
                sums[:, _CHANNEL_ERROR : _CHANNEL_ENERGY + 1].T,
                pairs.users,
                _pair_energies(pairs, exact, self.masters_only),
            )
        if truth:
            sums = np.where(by_block(truth.active)[:, None], sums, 0)

        # Frame by frame, so that the rounding does not depend on the batching.
        frames = sums.reshape(-1, air.frame_blocks, *sums.shape[1:])
        for blocks, total in zip(frames, frames.sum(axis=1), strict=True):
            if self.warmup_blocks is not None:
                left_out = self.warmup_blocks - self._frames.count * air.frame_blocks
                self._after_warmup += total if left_out <= 0 else blocks[left_out:].sum(axis=0)
            self._frames.add(total)

    def report(self) -> dict[str, Any]:
        blocks = self._frames.count * self.air.frame_blocks
        if self.warmup_blocks is not None and self.warmup_blocks <= blocks // 2:
            warmup, sums = self.warmup_blocks, self._after_warmup
        else:
            frames, sums = self._frames.later_half()
            warmup = frames * self.air.frame_blocks

        symbols = sums[_BLOCKS] * self.air.data_samples
        heard = sums[_CHANNEL_ENERGY] > 0
        # Whatever cannot be had comes out as NaN here, and leaves as None.
        with np.errstate(all="ignore"):
            bits = _pooled_bits(sums) if self._pooled else sums[_RATE]
            rates = bits / (blocks - warmup)
            nmse = (sums[_CHANNEL_ERROR, heard] / sums[_CHANNEL_ENERGY, heard]).sum() / heard.sum()
            users = zip(_decibels(2 ** (bits / sums[_BLOCKS]) - 1), sums[_WRONG] / symbols, rates, strict=True)
            by_user = [_plain(error) for error in _decibels(sums[_CHANNEL_ERROR] / sums[_CHANNEL_ENERGY])]
            return {
                "ser": _plain(sums[_WRONG].sum() / symbols.sum()),
                "ber": _plain(sums[_WRONG_BITS].sum() / symbols.sum() / BITS_PER_SYMBOL[self.air.modulation]),
                "sum_rate": _plain(rates.sum()),
                "spectral_efficiency": _plain(rates.sum() * self.air.data_samples / self.air.block_samples),
                "nmse_db": _plain(_decibels(nmse)),
                "warmup_blocks": warmup * self.every,
                "users": [{"sinr_db": _plain(db), "ser": _plain(ser), "rate": _plain(rate)} for db, ser, rate in users],
            } | ({"master_nmse_db": by_user} if self.masters_only else {})


def _pooled_bits(sums: Array) -> Array:
    """The sum of log2(1 + SINR) over a user's blocks, with one SINR measured over them all."""
    signal = (sums[_ALONG] ** 2 + sums[_ACROSS] ** 2) / sums[_POWER]
    sinr = np.where(signal > 0, signal / np.maximum(sums[_ENERGY] - signal, _LEAST_RATIO * signal), 0)
    return sums[_BLOCKS] * np.log2(1 + sinr)


def _energy(vectors: Array) -> Array:
    return np.vecdot(vectors, vectors).real


def _channel_energies(channels: Channels, truth: Truth, air: Air) -> tuple[Array, Array]:
    """Of the error and of the true channel at each user's serving antennas that are not absent, both [block, user]."""
    true = by_block(truth.channels)
    if channels.clusters.shape[1] != air.radios or channels.clusters.min() < 0:
        served = cluster_channels(channels.clusters, air.antennas)
        true = true[:, np.arange(air.users)[:, None], served] * (served >= 0)
    if channels.absent:
        true = true * ~cluster_flags(air, channels.clusters, channels.absent)
    return _energy(by_block(channels.channels) - true), _energy(true)


def _local_energies(local: LocalChannels, truth: Truth, masters_only: bool) -> Array:
    """The same at one radio, as [block, error or energy, listed user]."""
    antennas = local.channels.shape[3]
    true = truth.channels[:, :, local.users, local.radio * antennas : (local.radio + 1) * antennas]
    counted = (local.ranked[local.users, 0] == local.radio) | (not masters_only)
    energies = np.stack([_energy(local.channels - true), _energy(true)], axis=2) * counted
    return energies.reshape(math.prod(energies.shape[:2]), 2, len(local.users))


def _pair_energies(pairs: PairChannels, truth: Truth, masters_only: bool) -> Array:
    """The same as [pair, error or energy, block]."""
    radios, estimates = radios_of(pairs), by_block(pairs.channels)
    true = by_block(truth.channels).reshape(len(estimates), len(pairs.ranked), -1, estimates.shape[2])
    true = true[:, pairs.users, radios]
    counted = ~np.isin(radios, pairs.absent) & ((pairs.ranked[pairs.users, 0] == radios) | (not masters_only))
    return (np.stack([_energy(estimates - true), _energy(true)], axis=1) * counted).T


def through_channels(vectors: Array, clusters: Array, truth: Truth) -> Array:
    """vᴴ h [block, user of v, user of h], for vectors [block, user, cluster antenna]."""
    served = cluster_channels(clusters, vectors.shape[2] // clusters.shape[1])
    users, places = np.nonzero(served >= 0)
    true = by_block(truth.channels)
    whole = np.zeros(true.shape, vectors.dtype)
    whole[:, users, served[users, places]] = vectors[:, users, places].conj()
    return np.asarray(whole @ true.mT)


def _true_sinr(weights: Weights, truth: Truth, air: Air) -> Array:
    """|wᴴ h|² of the user's own channel over that of the others plus the noise, [block, user]."""
    served = cluster_channels(weights.clusters, air.antennas) >= 0
    combiners = np.where(served, by_block(weights.weights).mT, 0).astype(np.complex128)
    with np.errstate(all="ignore"):
        powers = abs(through_channels(combiners, weights.clusters, truth)) ** 2
        others = np.where(np.eye(air.users, dtype=bool), 0, powers).sum(axis=2)
        sinr = powers.diagonal(0, 1, 2) / (others + truth.noise_power * _energy(combiners))
    return np.where(np.isfinite(sinr), sinr, 0)


def _decibels(ratio: Array) -> Array:
    return 10 * np.log10(np.maximum(ratio, _LEAST_RATIO))


def _plain(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
