"""Combiners and precoders over users' clusters. They are rows [block, pair, antenna], so cost follows the pairs."""

import numpy as np

from ..distributed.local_combiner import strong_users
from ..kernels import cluster_weights, matrices, weights
from ..kernels.arrays import Array, by_block
from ..kernels.compiler import load_kernels
from ..messages import PairChannels
from .mean_weights import MeanWeights
from .pairs import disturbances_of, radios_of, slices_of

# Shares of a channel's energy. With less of its own, a user would be lost if the others were cancelled.
_ALIKE, _RIDGE = 1e-4, 1e-5
_STRONG_SHARE = 0.95


class ClusterMmse:
    """What `local-combiner` and `cluster-fusion` compute, for all radios at once."""

    def __init__(self, by_means: bool) -> None:
        load_kernels(weights.KERNELS, matrices.KERNELS, cluster_weights.KERNELS)
        self._by_means = by_means
        self._revision: int | None = None
        self._served: list[list[int]] | None = None

    def __call__(self, pairs: PairChannels) -> tuple[Array, Array, Array]:
        """The radios' combiners [block, antenna, pair], with spare pairs; their weights; and the users' variances."""
        if pairs.revision != self._revision:
            self._plan(pairs)
        channels = by_block(pairs.channels)
        combiners, variance = weights.mmse_weights(channels, self._whitening, self._groups, 1.0)
        if self._by_means:
            return combiners, *self._means(variance, pairs.span.count)
        return combiners, *self._weights(cluster_weights.couplings(channels, combiners, pairs.starts), variance)

    def _plan(self, pairs: PairChannels) -> None:
        busy, groups = np.unique(radios_of(pairs), return_inverse=True)
        self._whitening = matrices.whitener(disturbances_of(pairs)[busy]).astype(np.complex64)[:, None]
        self._revision = pairs.revision
        if self._served != (served := [pairs.users[own].tolist() for own in slices_of(pairs)]):
            self._served, self._weights = served, cluster_weights.ClusterWeights(served, len(pairs.ranked))
            self._means = MeanWeights(pairs.users, len(pairs.ranked))
            # To that kernel each pair is a user with one radio.
            self._groups = weights.plan_groups(groups[:, None].astype(np.int32), groups, multi_user=True)


def cluster_zero_forcing(pairs: PairChannels) -> tuple[Array, Array]:
    """Unbiased combiners that cancel all others that a user's cluster knows, and their variances [block, user].

    An interferer that is collinear with the user is let through. A user that lies in the span of several falls back
    on maximum ratio.
    """
    everything, slices, radios = by_block(pairs.channels).astype(complex), slices_of(pairs), radios_of(pairs)
    grams = [everything[:, own].conj() @ everything[:, own].mT for own in slices]
    mixes, variance = [np.zeros_like(gram) for gram in grams], np.zeros((len(everything), len(pairs.ranked)))
    for user in np.unique(pairs.users):
        own_pairs = np.flatnonzero(pairs.users == user)
        heard = [pairs.users[slices[radio]] for radio in radios[own_pairs]]
        members = np.unique(np.concatenate(heard))
        places = [np.searchsorted(members, users) for users in heard]
        gram = np.zeros((len(everything), len(members), len(members)), complex)
        for radio, own in zip(radios[own_pairs], places, strict=True):
            gram[:, own[:, None], own] += grams[radio]
        mix, variance[:, user] = _forcing_mix(gram, int(np.searchsorted(members, user)))
        for pair, own in zip(own_pairs, places, strict=True):
            mixes[radios[pair]][:, pair - slices[radios[pair]].start] = mix[:, own]
    rows = np.empty_like(everything)
    for own, mix, disturbance in zip(slices, mixes, disturbances_of(pairs), strict=True):
        rows[:, own] = mix @ everything[:, own]
        variance[:, pairs.users[own]] += np.vecdot(rows[:, own], rows[:, own] @ disturbance.T).real
    return rows, np.where(variance > 0, variance, np.inf).astype(np.float32)


def _normalised(gram: Array) -> tuple[Array, Array]:
    """The Gram matrices of the channels at unit length, and the lengths' reciprocals, which are 0 for no channel."""
    lengths = np.sqrt(gram.diagonal(0, 1, 2).real)
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return gram * scales[:, :, None] * scales[:, None], scales


def _forcing_mix(gram: Array, own: int) -> tuple[Array, Array]:
    """The combiner as a mix [block, member] of the members' channels, and the others' power behind it."""
    cosines, scales = _normalised(gram)
    alone, towards = np.eye(len(scales[0]))[own], cosines[:, :, own]
    forced = abs(towards) ** 2 < 1 - _ALIKE
    system = cosines * (forced[:, :, None] & forced[:, None]) + _RIDGE * np.eye(len(alone))
    mix = alone - np.linalg.solve(system, (towards * forced)[:, :, None])[:, :, 0]
    mix[np.vecdot(mix, (cosines @ mix[:, :, None])[:, :, 0]).real < _ALIKE] = alone
    mix *= scales
    heard = (gram @ mix[:, :, None])[:, :, 0]
    gain = np.where(heard[:, own].real > 0, heard[:, own].real, np.inf)
    return mix / gain[:, None], (abs(heard) ** 2 @ (1 - alone)) / gain**2


def local_zero_forcing(channels: Array, gains: Array, partial: bool) -> Array:
    """One radio's own precoders, of unit length, for its strongest users with independent channels.

    The other users get none. With `partial` they get maximum ratio, and only the strong ones are forced.
    """
    channels = channels.astype(complex)
    cosines, scales = _normalised(channels.conj() @ channels.mT)
    order = strong_users(gains, _STRONG_SHARE) if partial else np.argsort(-gains, kind="stable")
    chosen, left = np.zeros(scales.shape, bool), cosines.copy()
    for user in order:  # Gram-Schmidt
        share = left[:, user, user].real
        chosen[:, user] = (share > _ALIKE) & (chosen.sum(axis=1) < channels.shape[2] - partial)
        step = chosen[:, user] / np.maximum(share, _ALIKE)
        left -= step[:, None, None] * left[:, :, user, None] * left[:, None, user]
    system = np.where(chosen[:, :, None] & chosen[:, None], cosines, np.eye(len(gains)))
    rows = np.linalg.inv(system).mT @ (channels * scales[:, :, None]) * (chosen | partial)[:, :, None]
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))
