"""The passes over one frame of a stated waveform.

Symbol s holds y = D H Φ x + n in each bin. H is smooth over the band, Φ is each user's phase in that symbol with a
tilt over the band from its sample clock, D is each radio's phase, and n has one covariance across the antennas.
"""

import numpy as np

from rxpipe import Air

from ..estimation.smooth_fit import Fit, SmoothFit, noise_covariance
from ..kernels.arrays import Array
from ..stated import Layout
from .axis import levels_of

_TINY = 1e-10
_FIRST_STEP = 0.5  # radians that a phase may have moved by the first slot
_CLOCK_ERROR = 1e-4  # how far a sample clock is expected to be off, before the data says
_TRUST_IN_MODEL = 16  # symbols; how much the modelled variance of a bin weighs against the measured


class Burst:
    """Making one takes the first pass, with channels from the preamble. Arrays are [symbol, bin, channel or user]."""

    def __init__(self, air: Air, layout: Layout, fit: SmoothFit, values: Array) -> None:
        self._layout, self._fit, self._levels = layout, fit, levels_of(air.modulation).astype(float)
        level = np.sqrt(np.mean(abs(values.astype(complex)) ** 2, axis=(0, 1)))
        live = level > 0 if level.any() else np.ones(air.channels, bool)
        self._received = values[..., live] / np.where(level > 0, level, 1)[live]
        self._radio_of = np.eye(air.radios).repeat(air.antennas, axis=0)[live]  # [channel, radio]
        self._phases = np.zeros((len(values), air.users))
        self._tilts = np.zeros(air.users)  # radians for each bin and sample
        self._lever = np.outer(layout.starts - layout.starts.mean(), layout.bins)[..., None]
        self._means, self._doubts = layout.known.copy(), np.zeros(layout.known.shape)
        self._estimates = layout.known.copy()
        self._track(*self._train())

    def symbols(self) -> Array:
        """[data bin, slot, user]"""
        return self._estimates[self._layout.slots][:, self._layout.data_bins].transpose(1, 0, 2) * self.heard

    def variances(self) -> Array:
        """[data bin, user]"""
        return np.where(self.heard, self._variance[self._layout.data_bins], np.inf)

    def drift(self) -> Array:
        """Each user's radians a sample."""
        layout = self._layout
        sends = np.asarray(layout.known.any(axis=1) | layout.is_data.any(axis=1, keepdims=True))
        slopes = [np.polyfit(layout.starts[at], self._phases[at, user], 1)[0] for user, at in enumerate(sends.T)]
        return np.array(slopes) * self.heard

    def refine(self, folds: int) -> None:
        """Fits to the decisions so far. A symbol is never estimated by a fit that has seen it, unless folds is 1."""
        layout = self._layout
        turns = np.exp(1j * (self._phases[:, None] + self._lever * self._tilts))
        sent, fold_of = self._means * turns, np.full(len(turns), -1)
        fold_of[layout.slots] = np.arange(len(layout.slots)) % folds
        modelled, expected = np.zeros(self._variance.shape), np.empty_like(self._received)
        for fold in range(fold_of.max() + 1):
            own = (fold_of == fold) | ((fold_of < 0) & (fold == 0))
            used = (fold_of != fold) | (folds == 1)
            fit, noise = self._fitted(self._received[used], sent[used], self._doubts[used].sum(axis=0))
            combiners, variance = _combiners(fit.channels * self.heard, noise)
            self._estimates[own] = _applied(combiners, self._received[own]) / turns[own]
            expected[own] = _applied(fit.channels, sent[own])
            modelled += variance * np.mean(fold_of[layout.slots] == fold)
        self._received *= self._radio_turns(self._received, expected).conj()
        self._follow_phases()
        self._measure(modelled)

    def _train(self) -> tuple[Array, Array]:
        """The preamble's channels and noise."""
        count, users = self._layout.slots[0], self._phases.shape[1]
        received, known = self._received[:count], self._layout.known[:count]
        self._noise_ratio = np.full(users, 1e-2)
        for _ in range(3):
            fit, noise = self._fitted(received, known, np.zeros(known.shape[1:]))
            power = np.mean(abs(fit.channels) ** 2, axis=(0, 1))
            self._noise_ratio = np.clip(noise.diagonal().real.mean() / (power + _TINY), 1e-7, 1)
        strength = np.sum(fit.channels.conj() * (np.linalg.inv(noise) @ fit.channels), axis=1).real
        explained = np.sum(strength * np.sum(abs(known) ** 2, axis=0), axis=0)
        self.heard = explained > 2 * len(noise) * fit.parameters  # twice what a fit to noise explains
        return fit.channels * self.heard, noise

    def _fitted(self, received: Array, sent: Array, doubts: Array) -> tuple[Fit, Array]:
        """`doubts` [bin, user] is the summed variance of what was sent."""
        by_bin = sent.transpose(1, 2, 0).conj()
        gram = by_bin @ sent.transpose(1, 0, 2) + doubts[..., None] * np.eye(doubts.shape[1])
        fit = self._fit(gram, by_bin @ received.transpose(1, 0, 2), self._noise_ratio)
        left = (received - _applied(fit.channels, sent)).reshape(-1, received.shape[-1])
        unsure = (fit.channels * np.sqrt(doubts)[:, None]).transpose(0, 2, 1).reshape(-1, received.shape[-1])
        outer_sum = left.T @ left.conj() + unsure.T @ unsure.conj()
        return fit, noise_covariance(outer_sum, max(len(left) - fit.parameters.sum(), 1))

    def _track(self, channels: Array, noise: Array) -> None:
        """Follows the phases from symbol to symbol, by the pilots first and then by the decisions too."""
        layout = self._layout
        combiners, modelled = _combiners(channels, noise)
        energy = np.sum(abs(layout.known[: layout.slots[0]]) ** 2, axis=1)
        # The channels' own error adds to the noise.
        self._variance = variance = modelled * 1.5
        then = layout.starts[: len(energy)] @ energy / energy.sum(axis=0)
        phase, rate, step = np.zeros(len(then)), np.zeros(len(then)), np.full(len(then), _FIRST_STEP**2)
        radios, trained = np.ones(len(noise), complex), then
        stiffness = np.full(len(then), (layout.size / (2 * np.pi * _CLOCK_ERROR)) ** 2 / 2)
        for number, symbol in enumerate(range(layout.slots[0], len(layout.starts))):
            elapsed, received = layout.starts[symbol] - then, self._received[symbol : symbol + 1]
            received *= radios.conj()
            predicted = phase + rate * elapsed
            lever = np.outer(layout.bins, layout.starts[symbol] - trained)
            found = _applied(combiners, received)[0] * np.exp(-1j * (predicted + lever * self._tilts))
            means = layout.known[symbol]
            for _ in range(3):
                moved = np.angle(np.sum(found * means.conj() / variance, axis=0) + 1 / (2 * step))
                self._estimates[symbol] = found * np.exp(-1j * moved)
                means, self._doubts[symbol] = self._decided(symbol)
            phase, then = predicted + moved, layout.starts[symbol]
            rate += max(1 / (number + 1), 0.1) * moved / elapsed
            step = 0.7 * step + 0.3 * moved**2 + 1e-5
            self._phases[symbol], self._means[symbol] = phase, means
            sent = means * np.exp(1j * (phase + lever * self._tilts))
            stiffness += np.sum(abs(means) ** 2 / variance * lever**2, axis=0)
            self._tilts += np.sum((self._estimates[symbol] * means.conj()).imag / variance * lever, axis=0) / stiffness
            turn = self._radio_turns(received, _applied(channels, sent[None]))
            received *= turn.conj()
            radios *= turn[0, 0]
        self._measure(variance)

    def _radio_turns(self, received: Array, expected: Array) -> Array:
        """[symbol, 1, channel]: how far each radio's phase is from that of all."""
        each = np.sum(received * expected.conj(), axis=1) @ self._radio_of
        apart = np.angle(each * each.sum(axis=1, keepdims=True).conj())
        return np.exp(1j * apart @ self._radio_of.T)[:, None]

    def _follow_phases(self) -> None:
        pulls = self._estimates * self._means.conj() / self._variance
        stiffness = np.sum(abs(self._means) ** 2 / self._variance * self._lever**2, axis=(0, 1))
        tilts = np.sum(pulls.imag * self._lever, axis=(0, 1)) / (stiffness + _TINY)
        untilted = np.exp(-1j * self._lever * tilts)
        pulls *= untilted
        pull = pulls.sum(axis=1, keepdims=True)
        self._tilts += tilts
        self._phases += np.angle(pull[:, 0])
        # Each estimate is turned by what the other bins say, so that its own noise stays in it.
        self._estimates *= untilted * np.exp(-1j * np.angle(pull - pulls))

    def _measure(self, modelled: Array) -> None:
        """Moves the variances towards the most likely ones, which allows for wrong decisions."""
        slots = self._layout.slots
        for _ in range(3):
            self._means, self._doubts = self._decided(slice(None))
            errors = np.mean(abs(self._estimates - self._means)[slots] ** 2 + self._doubts[slots], axis=0)
            prior = modelled * np.mean(errors / modelled, axis=0)
            self._variance = (len(slots) * errors + _TRUST_IN_MODEL * prior) / (len(slots) + _TRUST_IN_MODEL) + _TINY

    def _decided(self, symbols: int | slice) -> tuple[Array, Array]:
        """The mean and the variance of what was sent, given the estimates."""
        estimates, is_data = self._estimates[symbols], self._layout.is_data[symbols][..., None]
        levels = self._levels.reshape(-1, *[1] * (estimates.ndim + 1))
        distances = (np.stack([estimates.real, estimates.imag]) - levels) ** 2 / self._variance
        weights = np.exp(np.maximum(distances.min(axis=0) - distances, -50))
        weights /= weights.sum(axis=0)
        mean = np.sum(weights * levels, axis=0)
        doubt = np.sum(weights * (levels - mean) ** 2, axis=(0, 1))
        return np.where(is_data, mean[0] + 1j * mean[1], self._layout.known[symbols]), doubt * is_data


def _applied(matrices: Array, vectors: Array) -> Array:
    """Each bin's matrix on its vector in each symbol."""
    return (matrices @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1)


def _combiners(channels: Array, noise: Array) -> tuple[Array, Array]:
    """Unbiased MMSE combiners [bin, user, channel], and their error variances [bin, user]."""
    matched = (np.linalg.inv(noise) @ channels).conj().transpose(0, 2, 1)
    gram = matched @ channels
    errors = np.linalg.inv(gram + np.eye(gram.shape[1]))
    gains = np.einsum("kuv,kvu->ku", errors, gram).real + _TINY
    return errors @ matched / gains[..., None], np.einsum("kuu->ku", errors).real / gains + _TINY
