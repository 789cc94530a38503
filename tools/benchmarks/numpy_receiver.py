"""The GEVD receiver in well-batched NumPy, with no sockets: what the kernels are compared with.

Every radio serves every user. Like `gevd`, it learns from a sample of each frame's blocks, fits a block for each
radio plus one direction across radios, and makes one small solve per block for all users.
"""

import math

import numpy as np

from rxpipe import Air, Span
from rxpipe.blocks.kernels.arrays import Array

REFRESH_FRAMES = 128
SAMPLED_BLOCKS = 10  # of each frame, once the first ones are in
FIRST_BLOCKS = 10000
MEMORY_BLOCKS = 10000
CACHED_BYTES = 2**18  # of samples rearranged at a time, so that the product finds them in the cache


def _adjoint(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def _mix(x: Array) -> Array:
    """One SplitMix64 step."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x = (x ^ x >> shift) * np.uint64(factor)
    return x ^ x >> 31


def _gevd_part(rest: Array, own: Array, rank: int, blocks: float, pilots: int) -> Array:
    """The channel covariance of a given rank by which `own` exceeds `rest`, less what noise alone would give."""
    factor = np.linalg.cholesky(own)
    whitener = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(whitener @ rest @ _adjoint(whitener))
    powers = np.clip((1 - values[..., :rank]) / (pilots - 1), 0, 1 / pilots)
    x = own.shape[-1] / blocks
    if x <= 0.25:
        u = x / (pilots - 1)
        powers[pilots * powers <= 1 - ((1 - u) / (1 + math.sqrt(x + u - x * u))) ** 2] = 0
    directions = factor @ vectors[..., :rank]
    return directions * powers[..., None, :] @ _adjoint(directions)


class NumpyReceiver:
    """Give it consecutive frames, a few at a time. If `settled`, it learns from the start as it would later on."""

    def __init__(self, air: Air, settled: bool = False) -> None:
        self._air = air
        t = np.arange(air.pilot_length)
        self._despreader = (np.exp(2j * np.pi * np.outer(t, t) / len(t)) / math.sqrt(len(t))).astype(np.complex64)
        self._keys = _mix(_mix(np.array([air.seed], np.uint64)) + np.arange(air.users, dtype=np.uint64))[:, None]
        self._own = np.zeros((air.users, air.channels, air.channels), np.complex128)
        self._every = np.zeros((air.channels, air.channels), np.complex128)
        self._local = np.zeros((air.users, air.radios, air.antennas, air.antennas), np.complex128)
        self._unread: list[tuple[Array, Array]] = []
        self._blocks = self._refresh_at = 0
        self._frames = max(FIRST_BLOCKS, REFRESH_FRAMES) * settled

    def process(self, first_frame: int, samples: Array) -> Array:
        """Symbols [frame, position, data sample, user] from complex64 samples [frame, slot, subcarrier, channel]."""
        air, frames = self._air, len(samples)
        cut = samples.reshape(frames, air.block_slots, air.frame_blocks, air.block_subcarriers, -1).swapaxes(1, 2)
        pilot_slots = cut[:, :, : -(-air.pilot_length // air.block_subcarriers)]
        pilots = pilot_slots.reshape(frames, air.frame_blocks, -1, air.channels)[:, :, : air.pilot_length]
        despread = self._despreader @ pilots.transpose(2, 0, 1, 3).reshape(air.pilot_length, -1)
        despread = despread.reshape(air.pilot_length, -1, air.channels)
        draws = _mix(self._keys + air.schedule_blocks(Span(first_frame, frames)).astype(np.uint64))
        index = ((draws >> 32) % air.pilot_length).astype(np.intp)
        own = despread.reshape(-1, air.channels).take(index * index.shape[1] + np.arange(index.shape[1]), axis=0)
        self._learn(despread, own, frames)
        weights = self._weights(own, signs=1 - 2 * (draws & 1).astype(np.float32))
        return self._combine(cut, weights.reshape(frames, air.frame_blocks, air.users, -1).swapaxes(2, 3))

    def _learn(self, despread: Array, own: Array, frames: int) -> None:
        early = self._frames * self._air.frame_blocks < FIRST_BLOCKS
        step = 1 if early else -(-self._air.frame_blocks // SAMPLED_BLOCKS)
        self._unread.append((despread[:, ::step].astype(np.complex128), own[:, ::step].astype(np.complex128)))
        self._frames += frames
        if self._frames >= self._refresh_at:
            self._refresh_at = self._frames + min(self._frames, REFRESH_FRAMES)
            self._average()
            self._refresh_filters()

    def _average(self) -> None:
        every, own = (np.concatenate(parts, axis=1) for parts in zip(*self._unread, strict=True))
        self._unread.clear()
        every, count = every.reshape(-1, self._air.channels), own.shape[1]
        self._blocks = min(self._blocks, MEMORY_BLOCKS) + count
        share = count / self._blocks
        self._own += share * (own.swapaxes(1, 2) @ own.conj() / count - self._own)
        self._every += share * (every.T @ every.conj() / len(every) - self._every)

    def _radio_blocks(self, matrices: Array) -> Array:
        shape = (self._air.radios, self._air.antennas)
        return np.einsum("...rirj->...rij", matrices.reshape(*matrices.shape[:-2], *shape, *shape))

    def _block_diagonal(self, blocks: Array) -> Array:
        matrices = np.zeros((*blocks.shape[:-3], self._air.channels, self._air.channels), np.complex128)
        self._radio_blocks(matrices)[...] = blocks
        return matrices

    def _fit_users(self, own: Array, every: Array) -> Array:
        """One sweep of Van Rompaey and Moonen's Algorithm 1, from the last fit."""
        air, tau = self._air, self._air.pilot_length
        local = self._block_diagonal(self._local)
        low = _gevd_part(every + (tau - 1) * local, own, 1, self._blocks, tau)
        inverse = np.linalg.inv(own)
        schur = np.linalg.inv(self._radio_blocks(inverse))
        rest = every + (tau - 1) * (low + local)
        for radio in range(air.radios):
            place = slice(radio * air.antennas, (radio + 1) * air.antennas)
            f = inverse[:, :, place] @ schur[:, radio]
            rest[:, place, place] -= (tau - 1) * self._local[:, radio]
            self._local[:, radio] = _gevd_part(_adjoint(f) @ rest @ f, schur[:, radio], air.antennas, self._blocks, tau)
            rest[:, place, place] += (tau - 1) * self._local[:, radio]
        return low + self._block_diagonal(self._local)

    def _refresh_filters(self) -> None:
        air, tau = self._air, self._air.pilot_length
        level = self._every.trace().real / air.channels or 1.0
        loading = level * (1e-9 if self._blocks >= 2 * air.channels else 0.1) * np.eye(air.channels)
        own, every = self._own + loading, self._every + loading
        users = self._fit_users(own, every)
        others = (tau * every - own) / (tau - 1)
        doubt = min(1, math.sqrt(air.channels / self._blocks))
        others += doubt * (self._block_diagonal(self._radio_blocks(others)) - others)
        estimators = math.sqrt(tau) * _adjoint(np.linalg.solve(tau * users + others, users))
        errors = (users - math.sqrt(tau) * estimators @ users).sum(axis=0)
        # The noise power is not given, but the quietest direction at any radio bounds it.
        noise = np.linalg.eigvalsh(self._radio_blocks(every)).min()
        disturbance = self._block_diagonal(self._radio_blocks(errors)) + noise * np.eye(air.channels)
        whitener = np.linalg.inv(np.linalg.cholesky(disturbance))
        self._filters = np.ascontiguousarray((whitener @ estimators).swapaxes(1, 2), np.complex64)
        self._whitener = whitener.astype(np.complex64)

    def _weights(self, own: Array, signs: Array) -> Array:
        """Rows wᴴ [block, user, channel]: (I + Aᴴ A)⁻¹ Aᴴ F for the whitened estimates A, scaled so that wᴴ h = 1."""
        white = (own @ self._filters).swapaxes(0, 1)
        matched = white.conj()
        gram = matched @ white.swapaxes(1, 2)
        inverse = np.linalg.inv(gram + np.eye(self._air.users, dtype=np.float32))
        gains = np.einsum("bij,bji->bi", inverse, gram).real
        # A pilot's sign only turns its own user's combiner round.
        inverse *= (signs.T / np.maximum(gains, 1e-12))[:, :, None]
        return (inverse @ matched).reshape(-1, self._air.channels) @ self._whitener

    def _combine(self, cut: Array, weights: Array) -> Array:
        air = self._air
        symbols = np.empty((len(cut), air.frame_blocks, air.data_samples, air.users), np.complex64)
        step = max(CACHED_BYTES // cut[0, 0].nbytes, 1)
        for frame in range(len(cut)):
            for first in range(0, air.frame_blocks, step):
                part = frame, slice(first, first + step)
                data = cut[part].reshape(-1, air.block_samples, air.channels)[:, air.pilot_length :]
                np.matmul(data, weights[part], out=symbols[part])
        return symbols
