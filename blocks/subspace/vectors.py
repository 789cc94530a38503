"""Combiners and precoders over users' clusters, from what the radios know.

Each function gives, for every radio, its rows [block, listed user, antenna], so the cost follows the served pairs.
"""

from collections.abc import Sequence

import numpy as np

from ..distributed.local_combiner import couplings_of, strong_users
from ..kernels import weights
from ..kernels.arrays import Array
from ..kernels.matrices import whitener
from ..messages import LocalChannels, LocalCouplings
from .cluster_fusion import Weigher

# Shares of a channel's energy. With less of its own, a user would be lost if the others were cancelled.
_ALIKE, _RIDGE = 1e-4, 1e-5
_STRONG_SHARE = 0.95


def channels_of(radio: LocalChannels) -> Array:
    frames, positions, *rest = radio.channels.shape
    return radio.channels.reshape(frames * positions, *rest)


def disturbance_of(radio: LocalChannels) -> Array:
    return np.asarray(radio.residual + radio.errors.sum(axis=0))


def local_mmse(radio: LocalChannels) -> tuple[Array, LocalCouplings]:
    """A radio's own unbiased combiners, as `local-combiner` has them."""
    channels, count = channels_of(radio), len(radio.users)
    combiners, variance = channels.mT, np.zeros(channels.shape[:2], np.float32)
    if count:
        groups = weights.plan_groups(np.zeros((count, 1), np.int32), np.zeros(count, np.int64), multi_user=True)
        factor = whitener(disturbance_of(radio)[None]).astype(np.complex64)
        combiners, variance = weights.mmse_weights(channels, factor[None], groups, 1.0)
    return combiners[:, :, :count].mT, couplings_of(radio, combiners[:, :, :count], variance)


def cluster_mmse(local: Sequence[LocalChannels], weigher: Weigher) -> list[Array]:
    """Local MMSE combiners under the weights of `cluster-fusion`."""
    combiners, couplings = zip(*map(local_mmse, local), strict=True)
    return [rows * own[:, :, None] for rows, own in zip(combiners, weigher(couplings)[0], strict=True)]


def cluster_zero_forcing(local: Sequence[LocalChannels], users: int) -> tuple[list[Array], Array]:
    """Unbiased combiners that cancel all others that the cluster knows, and the power [block, user] that they leak.

    An interferer that is collinear with the user is let through. A user that lies in the span of several falls back
    on maximum ratio.
    """
    channels = [channels_of(radio).astype(complex) for radio in local]
    grams = [each.conj() @ each.mT for each in channels]
    mixes, leaks = [np.zeros_like(gram) for gram in grams], np.zeros((len(channels[0]), users))
    for user, numbers in _radios_by_user(local).items():
        members = np.unique(np.concatenate([local[number].users for number in numbers]))
        places = {number: np.searchsorted(members, local[number].users) for number in numbers}
        gram = np.zeros((len(leaks), len(members), len(members)), complex)
        for number, own in places.items():
            gram[:, own[:, None], own] += grams[number]
        mix, leaks[:, user] = _forcing_mix(gram, int(np.searchsorted(members, user)))
        for number, own in places.items():
            mixes[number][:, local[number].users.index(user)] = mix[:, own]
    return [mix @ each for mix, each in zip(mixes, channels, strict=True)], leaks


def _radios_by_user(local: Sequence[LocalChannels]) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    for number, radio in enumerate(local):
        for user in radio.users:
            found.setdefault(user, []).append(number)
    return found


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
    mix[np.vecdot(mix, towards).real < _ALIKE] = alone
    mix *= scales
    heard = (gram @ mix[:, :, None])[:, :, 0]
    gain = np.where(heard[:, own].real > 0, heard[:, own].real, np.inf)
    return mix / gain[:, None], (abs(heard) ** 2 @ (1 - alone)) / gain**2


def local_zero_forcing(radio: LocalChannels, partial: bool) -> Array:
    """A radio's own precoders, of unit length, for its strongest users with independent channels.

    The other users get none. With `partial` they get maximum ratio, and only the strong ones are forced.
    """
    channels, antennas = channels_of(radio).astype(complex), radio.channels.shape[3]
    cosines, scales = _normalised(channels.conj() @ channels.mT)
    order = strong_users(radio.gains, _STRONG_SHARE) if partial else np.argsort(-radio.gains, kind="stable")
    chosen, left = np.zeros(scales.shape, bool), cosines.copy()
    for user in order:  # Gram-Schmidt
        share = left[:, user, user].real
        chosen[:, user] = (share > _ALIKE) & (chosen.sum(axis=1) < antennas - partial)
        step = chosen[:, user] / np.maximum(share, _ALIKE)
        left -= step[:, None, None] * left[:, :, user, None] * left[:, None, user]
    system = np.where(chosen[:, :, None] & chosen[:, None], cosines, np.eye(len(radio.users)))
    rows = np.linalg.inv(system).mT @ (channels * scales[:, :, None]) * (chosen | partial)[:, :, None]
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def by_cluster(local: Sequence[LocalChannels], rows: Sequence[Array], users: int) -> tuple[Array, Array]:
    """The radios' rows as complex64 [block, user, cluster antenna], and the clusters."""
    blocks, _, antennas = rows[0].shape
    most, filled = max(map(len, _radios_by_user(local).values()), default=1), np.zeros(users, np.int64)
    vectors, clusters = np.zeros((blocks, users, most, antennas), np.complex64), np.full((users, most), -1, np.int32)
    for radio, own in zip(local, rows, strict=True):
        places = filled[radio.users]
        vectors[:, radio.users, places], clusters[radio.users, places] = own, radio.radio
        filled[radio.users] += 1
    return vectors.reshape(blocks, users, -1), clusters
