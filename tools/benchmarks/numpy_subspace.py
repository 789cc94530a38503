"""The computations of `subspace` in batched NumPy, with no sockets. A radio's users are laid out by their pilots."""

import numpy as np

from rxpipe import Air, Setup, Span
from rxpipe.blocks.assignment import PILOT, RADIOS, hops, sounding_places, users_by_pilot
from rxpipe.blocks.kernels.arrays import Array

MEMORY, REFRESH_FRAMES = 200, 64


class NumpySubspace:
    """For one assignment. It measures no error variance, and so does a little less than the flowgraph."""

    def __init__(self, air: Air, assignment: Array) -> None:
        self._air, self._assignment, pilots = air, assignment, np.arange(air.pilot_length)
        self._users = users_by_pilot(assignment, Setup(air))
        self._pairs = np.nonzero(self._users >= 0)
        self._radios, self._pilots = assignment[:, RADIOS], assignment[:, PILOT, None]
        heard = np.where(self._radios[:, :, None] >= 0, self._users[self._radios], -1)  # [user, place, pilot]
        self._shared = ((heard[:, :, None] == heard[:, None]) & (heard >= 0)[:, None]).astype(np.complex64)
        self._shared *= (pilots != self._pilots)[:, None, None] & ~np.eye(heard.shape[1], dtype=bool)[:, :, None]
        self._matching = (np.exp(2j * np.pi * np.outer(pilots, pilots) / len(pilots)) / len(pilots)).astype("c8")
        self._identity = np.eye(air.antennas, dtype=np.complex64)
        self._inverses = np.tile(self._identity.astype(complex), (len(self._pairs[0]), 1, 1))
        self._moments = np.zeros((*self._users.shape, *self._identity.shape), complex)
        self._projectors = (self._users >= 0)[:, :, None, None] * self._identity
        self._disturbance, self._noise, self._frames = (
            np.tile(self._identity, (air.radios, 1, 1)),
            np.ones(air.radios),
            0,
        )

    def __call__(self, first: int, frames: Array) -> Array:
        """Symbols [block, data sample, user]."""
        air, skip = self._air, self._air.block_samples - self._air.data_samples
        by_block = frames.reshape(len(frames), air.block_slots, air.frame_blocks, -1).swapaxes(1, 2)
        samples = by_block.reshape(-1, air.block_samples, air.radios, air.antennas)
        matched = self._matching @ samples[:, : air.pilot_length].reshape(len(samples), air.pilot_length, -1)
        matched = matched.reshape(len(samples), air.pilot_length, air.radios, -1).transpose(2, 1, 3, 0)
        channels = np.ascontiguousarray((self._projectors @ matched).transpose(3, 0, 2, 1))  # [block, radio, M, pilot]
        local = np.linalg.solve(self._disturbance + channels @ channels.conj().mT, channels).conj()
        rows = (local.mT @ channels)[:, self._radios, self._pilots]  # [block, user, place, pilot]
        gains = np.take_along_axis(rows, self._pilots[None, :, :, None], axis=3)[..., 0].real * (self._radios >= 0)
        errors = np.einsum("bkqp,bkrp,kqrp->bkqr", rows, rows.conj(), self._shared)
        places = np.arange(gains.shape[2])
        errors[:, :, places, places] = np.where(gains > 0, np.maximum(gains * (1 - gains), 1e-7) * 1.0001, 1)
        weights = np.linalg.solve(errors, gains[..., None].astype(np.complex64))[..., 0].conj()
        weights /= np.maximum((weights * gains).real.sum(axis=2, keepdims=True), 1e-30)
        parts = local.mT @ samples[:, skip:].transpose(0, 2, 3, 1)  # [block, radio, pilot, sample]
        symbols = (weights[:, :, None] @ parts[:, self._radios, self._pilots])[:, :, 0].mT
        self._learn(Span(first, len(frames)), samples, matched[..., :: air.frame_blocks])
        return np.ascontiguousarray(symbols)

    def _learn(self, span: Span, samples: Array, matched: Array) -> None:
        air, (position, sample) = self._air, sounding_places(self._air)
        sounding = samples.reshape(span.count, -1, *samples.shape[1:])[:, position, sample]
        self._noise = np.median(np.vecdot(sounding, sounding).real, axis=(0, 1)) / air.antennas
        share = min(span.count / min(self._frames + span.count, MEMORY / 2), 1)
        self._moments += share * (matched @ matched.conj().mT / matched.shape[3] - self._moments)
        for frame, resources in zip(sounding, hops(air, self._assignment, span), strict=True):
            y = frame[resources[self._users[self._pairs]], self._pairs[0]]
            u, weight = (self._inverses @ y[:, :, None])[:, :, 0], 2 / min(self._frames + 2 * air.antennas + 1, MEMORY)
            step = weight * air.antennas / (1 - weight + weight * air.antennas) / np.vecdot(y, u).real
            self._inverses -= (step[:, None] * u)[:, :, None] * u.conj()[:, None]
            self._frames += 1
            if self._frames % REFRESH_FRAMES == 0:
                self._refresh()

    def _refresh(self) -> None:
        air = self._air
        self._inverses += self._inverses.conj().mT
        self._inverses /= np.einsum("pii->p", self._inverses)[:, None, None]
        inverse, vectors = np.linalg.eigh(self._inverses)
        kept = 2 * inverse < np.median(inverse, axis=1, keepdims=True)
        bases = vectors * (kept | ~kept.any(axis=1, keepdims=True))[:, None]
        self._projectors[self._pairs] = bases @ bases.conj().mT
        outside = self._identity - self._projectors
        noise = (self._noise / air.pilot_length)[:, None, None] * self._projectors.sum(axis=1)
        self._disturbance = ((outside @ self._moments @ outside).sum(axis=1) + noise).astype(np.complex64)
