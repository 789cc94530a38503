"""What training in bins achieves under independent Rayleigh fading, without simulating it.

The closed forms are for least squares and a matched filter over all antennas. They are Theorems 1 and 2 of Garg and
Ratnarajah, "Generalized Superimposed Training Scheme in Cell-free Massive MIMO Systems", with three corrections: their
noise term is too large, they assume symbols of constant modulus, and their error for superimposed pilots is too large.

Everywhere, `snr` is [user, radio]: a user's mean received power at one antenna over the noise power, as a ratio.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.special import entr, ndtr, softmax

from rxpipe import Air, UsageError

from .detection.axis import levels_of
from .kernels.arrays import Array
from .modulation import BITS_PER_SYMBOL, constellation
from .training import Allocation, allocation_of

__all__ = ["Powers", "Training", "best_training", "estimation_error", "matched_filter_powers", "matched_filter_sinr"]

_MOST_SNR = 1e12  # beyond it, differences of powers lose all their digits
_SHARES = 0.01, 0.03, 0.06, 0.1, 0.17, 0.27, 0.4, 0.55, 0.75, 0.95
_COUNTS_AT_ONCE = 8
# Fitted to simulations of 8 users in blocks of 12 to 168 samples, with QPSK and 16-QAM.
_PASSES, _LEARNING_EXPONENT = 3, 3
_LOG_SINRS = np.linspace(-14, 10, 193)


class Powers(NamedTuple):
    """Mean powers [user] of the parts of ‖ĥ‖² û, per symbol, with the noise power as the unit of ‖ĥ‖²."""

    signal: Array  # ‖ĥ‖² u
    self_interference: Array  # what the user's own signal adds, as ĥ is not h
    cross_interference: Array  # the other users' symbols and pilots
    noise: Array


class Training(NamedTuple):
    data_symbols: int
    pilot_share: float
    rate: float  # of all users together, in bits per sample


def estimation_error(air: Air, snr: ArrayLike) -> Array:
    """α [user, radio]: the mean of |ĥ − h|² at one antenna over the noise power, for least squares."""
    link = _MatchedFilter(air, _checked(air, snr), allocation_of(air))
    return link.foreign + link.own_leak * link.snr


def matched_filter_powers(air: Air, snr: ArrayLike) -> Powers:
    """The paper's four terms. Its signal holds the estimation error too, so their ratio overstates the SINR."""
    return _MatchedFilter(air, _checked(air, snr), allocation_of(air)).powers()


def matched_filter_sinr(air: Air, snr: ArrayLike) -> Array:
    """[user], as a ratio. Only the filter's mean gain counts as signal: the use-and-then-forget bound.

    It is over all of a user's symbols, even the one on a superimposed pilot, which least squares wipes out.
    """
    return _MatchedFilter(air, _checked(air, snr), allocation_of(air)).sinr()


def best_training(air: Air, snr: ArrayLike, receiver: Literal["soft", "matched-filter"] = "soft") -> Training:
    """The `data_symbols` and `pilot_share` with the highest sum rate under `air.training`.

    A user's rate is d / T times log2(1 + SINR) for "matched-filter". For "soft", the iterative receiver, it is d / T
    times the capacity of its hard-decided bits, at the error rate that an approximate model of the passes predicts.
    That model ranks choices well, but its rate is too high where data lies on the pilots of a short block.
    It leaves out any d at which two users look alike, as that receiver would mix them up, unless every d does.
    """
    models = {"soft": _soft_rates, "matched-filter": _matched_filter_rates}
    if receiver not in models:
        raise UsageError(f'There is no theory for the receiver "{receiver}". Choose "soft" or "matched-filter".')
    gains, samples = _checked(air, snr), air.block_samples
    if not gains.any():
        raise UsageError("snr is 0 everywhere, so no training is better than another. Give it as a ratio, not in dB.")

    @functools.cache
    def best_with(symbols: int) -> Training:
        rates = functools.partial(models[receiver], dataclasses.replace(air, data_symbols=symbols), gains)
        return Training(symbols, *_best_share(rates))

    if air.training == "superimposed":
        return best_with(samples)
    # The rate has a corner, and often its peak, where the data reaches the pilots.
    tried = {max(samples - air.users, 1)}
    low, high = 1, _most_symbols_told_apart(air) if receiver == "soft" else samples - 1
    while untried := set(np.linspace(low, high, _COUNTS_AT_ONCE).round().astype(int).tolist()) - tried:
        tried |= untried
        best = max(sorted(tried), key=lambda symbols: best_with(symbols).rate)
        low = max((symbols for symbols in tried if symbols < best), default=best)
        high = min((symbols for symbols in tried if symbols > best), default=best)
    return max(map(best_with, sorted(tried)), key=lambda training: training.rate)


def _most_symbols_told_apart(air: Air) -> int:
    counts = range(air.block_samples - 1, 0, -1)
    return next((d for d in counts if not allocation_of(dataclasses.replace(air, data_symbols=d)).alike()), counts[0])


def _checked(air: Air, snr: ArrayLike) -> Array:
    if air.has_pilots:
        raise UsageError(
            f"The theory does not cover {air.training.replace('-', ' ')}. "
            'Set air.training to "gst", "superimposed" or "regular-pilots".'
        )
    if (air.comb or 1) > 1:
        raise UsageError(f"The theory needs pilots in every block, but air.comb is {air.comb}. Leave it out.")
    wanted = f"Give real numbers [user, radio], of shape {air.users, air.radios}."
    try:
        gains = np.asarray(snr).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise UsageError(f"snr is not an array of real numbers. {wanted}") from None
    if gains.shape != (air.users, air.radios):
        raise UsageError(f"snr has shape {gains.shape}. {wanted}")
    if (wrong := gains[~((gains >= 0) & (gains <= _MOST_SNR))]).size:
        raise UsageError(f"snr holds {wrong[0]:g}. Give ratios of powers from 0 to {_MOST_SNR:g}, not dB.")
    return gains


def _best_share(rates_at: Callable[[Array], Array]) -> tuple[float, float]:
    """The share and its rate, from a coarse grid and then a fine one around the best."""
    coarse = [0.001, *_SHARES, 0.999]
    peak = int(rates_at(np.array(_SHARES)).argmax())
    shares = np.geomspace(coarse[peak], coarse[peak + 2], 11)[1:-1]
    shares = np.append(shares, _SHARES[peak]).round(4)
    rates = rates_at(shares)
    return float(shares[rates.argmax()]), float(rates.max())


def _energies(air: Air, share: Array) -> tuple[Array, Array]:
    """Of the pilot, and of one symbol."""
    return air.block_samples * share, air.block_samples * (1 - share) / air.data_samples


class _MatchedFilter:
    """User k's estimate is ĥ = Σᵢ aᵢ hᵢ + noise, where aᵢ is what user i puts in k's pilot bin, over the pilot.

    Given the symbols, all is Gaussian, and E|xᴴy|² = |Σ cov(x, y)|² + Σ var(x) var(y), with sums over antennas.
    """

    def __init__(self, air: Air, snr: Array, allocation: Allocation, share: float | None = None) -> None:
        self.snr, self._antennas, self._symbols = snr, air.antennas, air.data_samples
        self._points = constellation(air.modulation).astype(complex)
        self._pilot, self._data = _energies(air, np.array(share or air.pilot_energy_share))
        self._lost = int(air.training == "superimposed")  # symbols on the user's own pilot
        pilots, occupied, others = allocation.pilot_bins, allocation.occupied.astype(float), 1 - np.eye(air.users)
        ratio = self._data / self._pilot

        # These are [k, i].
        shares_pilot, on_pilot = (pilots[:, None] == pilots) * others, occupied[pilots] * others
        leak = shares_pilot + ratio * on_pilot  # the mean of |aᵢ|²
        leak_variance = on_pilot * ratio * (2 * shares_pilot + ratio * (np.mean(abs(self._points) ** 4) - 1))
        # User i's energy in k's data bins, over a symbol's; k's own pilot bin is left out.
        overlap = (occupied.T @ occupied + on_pilot.T / ratio) * others - self._lost * leak / ratio

        self.own_leak = self._lost * ratio
        self.foreign = leak @ snr + 1 / self._pilot  # the power in ĥ that is not the user's own
        self._estimate = self.foreign + (1 + self.own_leak) * snr
        self._gain = self._sum(snr)
        self._modulus_term = leak_variance @ (self._gain**2 + self._sum(snr**2))
        # The other users' power at the filter's output, summed over the symbols that are not lost.
        self._cross = self._sum(overlap @ snr * self._estimate) + (overlap * leak) @ self._gain**2

    def _sum(self, by_radio: Array) -> Array:
        return self._antennas * by_radio.sum(axis=-1)

    def _product(self, covariance: Array, first: Array, second: Array) -> Array:
        return abs(self._sum(covariance)) ** 2 + self._sum(first * second) + self._modulus_term

    def sinr(self) -> Array:
        kept = self._symbols - self._lost
        spread = self._sum((self.snr + 1 / self._data) * self._estimate) + self._cross / kept
        unsteady = self.own_leak + self._lost / self._symbols
        signal = kept / self._symbols * self._gain**2
        return signal / (spread + unsteady * self._gain**2)

    def powers(self) -> Powers:
        snr, foreign, lost, symbols = self.snr, self.foreign, self._lost, self._symbols
        ratio, kept = self._data / self._pilot, symbols - lost
        # A symbol on the user's own pilot scales its channel in ĥ, so the mean is over the constellation.
        point = self._points[:, None, None]
        own = 1 + lost * np.sqrt(ratio) * point
        estimate, error = abs(own) ** 2 * snr + foreign, abs(own - 1) ** 2 * snr + foreign
        signal = (kept + lost * abs(point[:, 0]) ** 2) * self._product(estimate, estimate, estimate)
        itself = (kept + lost * abs(own[:, 0]) ** 2 / ratio) * self._product(
            own.conj() * (own - 1) * snr + foreign, estimate, error
        )
        # In that symbol's bin, the interference and the noise are the very ones in ĥ.
        others = foreign - 1 / self._pilot
        cross = self._cross + lost * self._product(others, self._estimate, others) / ratio
        noise = symbols * self._sum(self._estimate) + lost * (self._antennas * snr.shape[1]) ** 2 / self._pilot
        totals = signal.mean(axis=0), itself.mean(axis=0), cross, noise / self._data
        return Powers(*(total / symbols for total in totals))


def _matched_filter_rates(air: Air, snr: Array, shares: Array) -> Array:
    allocation = allocation_of(air)
    sinr = np.array([_MatchedFilter(air, snr, allocation, share).sinr() for share in shares])
    return np.log1p(sinr).sum(axis=1) / math.log(2) * air.data_samples / air.block_samples


def _soft_rates(air: Air, snr: Array, shares: Array) -> Array:
    """State evolution: follows the mean errors of channels and symbols through the passes, for every share at once.

    Bins that hold the same users are of one kind. Arrays are [share, kind, user, radio], or a leading part of that.
    """
    allocation, user, symbols = allocation_of(air), np.arange(air.users), air.data_samples
    is_pilot = np.arange(allocation.bins)[:, None] == allocation.pilot_bins
    kinds, counts = np.unique(np.hstack([is_pilot, allocation.occupied]), axis=0, return_counts=True)
    has_pilot, has_data = np.hsplit(kinds, 2)
    pilot_kind, symbol_weights = has_pilot.argmax(axis=0), counts[:, None] * has_data / symbols
    sharers = has_pilot[pilot_kind] & (user[:, None] != user)
    pilot, data = _energies(air, shares[:, None, None])
    bit_error, square_error = _constellation_curves(air.modulation)
    nodes, weights = _normal_quadrature(5)

    sent = pilot * has_pilot + data * has_data
    unknown, training = data * has_data, pilot * has_pilot  # energies: of symbols in doubt, and of what trains
    error = np.broadcast_to(snr, (*unknown.shape, air.radios))  # of the channel, as estimated from the other bins
    resolved = np.zeros_like(unknown)  # the SINR for a symbol of unit energy
    for step in range(_PASSES):
        known = np.maximum(sent - unknown, 0)[..., None]
        # Data that has spoilt a pilot stays in the channel estimate, and so counts in full in every pass.
        floor = 1 + (np.where(has_pilot.any(axis=1, keepdims=True), data * has_data, unknown) @ snr)[:, :, None]
        for _ in range(2):
            evidence = training[..., None] / (floor + _from_others(known * error))
            elsewhere = np.einsum("j,sjkl->skl", counts, evidence)[:, None] - evidence
            error = snr / (1 + snr * elsewhere)

        estimate = snr * elsewhere * error
        noise = 1 + (sent[..., None] * error).sum(axis=2, keepdims=True)
        for _ in range(2):
            # Large-system LMMSE: an interferer counts for less, the better it can be told apart.
            disturbance = noise + _from_others((unknown / (1 + unknown * resolved))[..., None] * estimate)
            branches = estimate / disturbance
            resolved = air.antennas * branches.sum(axis=3)
        sinr = data * resolved
        if sharers.any():
            # The estimates of users with one pilot point alike at each radio, which the above overlooks.
            heard = (floor + (known * error).sum(axis=2, keepdims=True))[:, pilot_kind, 0]
            common = np.minimum((pilot * error[:, pilot_kind, user] ** 2 / heard)[:, None], estimate)
            common = np.sqrt(air.antennas * common / disturbance * ~has_pilot[..., None])
            gram = common @ common.mT * sharers + resolved[..., None] * np.eye(air.users)
            filtered = np.linalg.solve(np.eye(air.users) + gram * unknown[:, :, None], gram)[..., user, user]
            sinr = data * filtered / np.maximum(1 - unknown * filtered, 1e-12)

        # Fading spreads the SINR log-normally, and the less so the more antennas count.
        spread = np.log1p(air.antennas * (branches**2).sum(axis=3) / np.maximum(resolved**2, 1e-300))
        median = np.log(np.maximum(sinr, 1e-300)) - spread / 2
        faded = median[..., None] + np.sqrt(spread)[..., None] * nodes
        unknown = data * has_data * (np.interp(faded, _LOG_SINRS, square_error) @ weights)
        if step == 0:
            # The estimate of a Gaussian symbol would only echo the channel estimate behind it. Symbols train the
            # channel as far as they beat that at first; otherwise the model would lift itself from any pilot at all.
            echo = np.interp(median, _LOG_SINRS, square_error * (1 + np.exp(_LOG_SINRS)))
            echo = np.clip((echo * symbol_weights).sum(axis=1, keepdims=True), 1e-3, 1)
            most_learned = pilot * (echo**-_LEARNING_EXPONENT - 1) / symbols
        training = pilot * has_pilot + np.clip(data * has_data - unknown, 0, most_learned)

    wrong = (np.interp(faded, _LOG_SINRS, bit_error, left=0.5) @ weights * symbol_weights).sum(axis=1)
    capacity = np.maximum(1 - (entr(wrong) + entr(1 - wrong)) / math.log(2), 0)
    return capacity.sum(axis=1) * BITS_PER_SYMBOL[air.modulation] * symbols / allocation.bins


def _from_others(powers: Array) -> Array:
    return powers.sum(axis=2, keepdims=True) - powers


@functools.cache
def _normal_quadrature(count: int) -> tuple[Array, Array]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


@functools.cache
def _constellation_curves(modulation: str) -> tuple[Array, Array]:
    """In Gaussian noise at each of `_LOG_SINRS`: the bit error rate, and the mean square error of a soft symbol."""
    labels = levels_of(modulation).argsort()
    levels = np.sqrt(2) * levels_of(modulation)[labels].astype(float)  # so that one axis has unit power
    amplitudes = np.exp(_LOG_SINRS / 2)[:, None, None]
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    decided = np.diff(ndtr(amplitudes * (edges - levels[:, None])))  # [SINR, sent, guess]
    bit_error = (decided * np.bitwise_count(labels[:, None] ^ labels)).sum(axis=2) / math.log2(len(levels))

    nodes, weights = _normal_quadrature(24)
    gaps = (levels[:, None] - levels)[:, None]  # [sent, node, guess]
    misses = (softmax(-((amplitudes[..., None] * gaps + nodes[:, None]) ** 2) / 2, axis=3) * gaps).sum(axis=3)
    return bit_error.mean(axis=1), (misses**2).mean(axis=1) @ weights
