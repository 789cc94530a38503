"""Unbiased MMSE combiners, with one coherence block in each lane.

For user k, on its cluster's antennas: w is parallel to (Z + c H H^H)^-1 h_k and w^H h_k = 1.
H holds the channels of the users heard there. With F Z F^H = I and A = F H, that is
F^H A (I / c + A^H A)^-1 e_k, which stays accurate in single precision where a factor of the
large matrix does not. Users in one group share Z, H and the solve. With c = 0, H is h_k alone.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array, aligned, require_shape, round_up
from .by_block import LANES, into_lanes, out_of_lanes
from .compiler import REAL, inline, kernel, reads, writes
from .lanes import (
    Complex,
    four_dots,
    four_rows,
    get,
    inverse_column,
    invert_factor,
    put,
    put_four,
    real_dot,
    scaled,
    zero,
)
from .vector import fma, if_greater, prefetch, store

_LEAST_GAIN = 1e-12  # below this SINR nothing is known of a user


class Groups(NamedTuple):
    """Who takes part in each group's solve. Members are listed with the group's own users last."""

    sizes: Array  # [group, 2]: own users, members
    members: Array  # [group, member]: the user
    sources: Array  # [group, member, place]: where that radio is in the member's own cluster, or -1
    reach: Array  # [group, member, 4]: the range of places with a source, and the same over each four members
    users: int
    places: int  # that each user's channel has


def plan_groups(clusters: Array, group_of: Array, multi_user: bool) -> Groups:
    """Users with equal `group_of` must have equal clusters, and be alone unless `multi_user`."""
    users, places = clusters.shape
    require_shape("groups", group_of, users)
    place_of = np.full((users, clusters.max() + 2), -1)  # the last column stands for radio -1
    place_of[np.arange(users)[:, None], clusters] = np.arange(places)
    place_of[:, -1] = -1
    lists = []
    for group in range(group_of.max() + 1):
        own = np.flatnonzero(group_of == group)
        if len(own) == 0 or (clusters[own] != clusters[own[0]]).any() or (len(own) > 1 and not multi_user):
            raise ValueError(f"the users of group {group} cannot share one solve")
        served = place_of[:, clusters[own[0]]] >= 0
        heard = np.flatnonzero(served.any(axis=1) & (group_of != group) & multi_user)
        # Members heard at the same places go side by side, so that their products skip the other places.
        lists.append((own, np.concatenate([heard[np.lexsort(served[heard].T)], own])))
    sizes = np.array([(len(own), len(everyone)) for own, everyone in lists])
    members = np.stack([np.resize(everyone, sizes[:, 1].max()) for _, everyone in lists])
    sources = place_of[members[:, :, None], clusters[[own[0] for own, _ in lists]][:, None]]
    return _groups(sizes, members, sources, users, places)


def plan_overheard(clusters: Array, heard: Array, radios: int) -> Groups:
    """For channels that are known at all radios. Each user is a group, which suppresses the users heard[user]."""
    users = len(clusters)
    lists = [[*np.flatnonzero(row & (np.arange(users) != user)), user] for user, row in enumerate(heard)]
    sizes = np.array([(1, len(everyone)) for everyone in lists])
    members = np.stack([np.resize(everyone, sizes[:, 1].max()) for everyone in lists])
    return _groups(sizes, members, clusters[:, None].repeat(members.shape[1], axis=1).astype(np.int64), users, radios)


def _groups(sizes: Array, members: Array, sources: Array, users: int, known_places: int) -> Groups:
    present, places = sources >= 0, sources.shape[2]
    reach = np.stack([present.argmax(axis=2), places - present[..., ::-1].argmax(axis=2)], axis=2)
    fours = np.arange(0, members.shape[1], 4)
    shared = np.stack([np.minimum.reduceat(reach[..., 0], fours, 1), np.maximum.reduceat(reach[..., 1], fours, 1)], 2)
    reach = np.concatenate([reach, shared.repeat(4, axis=1)[:, : members.shape[1]]], axis=2)
    return Groups(sizes, members, np.ascontiguousarray(sources), reach, users, known_places)


@inline
def _times_factor(factor: Array, vectors: Array, start: int, out: Array, out_start: int) -> None:
    """F times a vector. Upwards, so that it may be done in place."""
    side = len(factor)
    for i in range(side - 1, -1, -4):
        sums = four_dots(factor, four_rows(i * side, -side, i + 1), 1, vectors, start, 1, 1, i + 1)
        put_four(out, four_rows(out_start + i, -1, i + 1), sums, 1)


@inline
def _whiten(channels: Array, own: int, sources: Array, antennas: int, factors: Array, white: Array, row: int) -> None:
    """One member's channel, moved to this cluster's places and multiplied by F."""
    by_radio = len(factors) == len(sources)
    for place in range(len(sources)):
        source, target = own + sources[place] * antennas, row + place * antennas
        if sources[place] < 0:
            for a in range(antennas):
                put(white, target + a, zero(white))
        elif by_radio:
            _times_factor(factors[place], channels, source, white, target)
        else:
            for a in range(antennas):
                put(white, target + a, get(channels, source + a))
    if not by_radio:
        _times_factor(factors[0], white, row, white, row)


@inline
def _gram(white: Array, stride: int, count: int, reach: Array, antennas: int, ridge: float, gram: Array) -> None:
    """The lower triangle of ridge I + A^H A."""
    for i in range(count):
        for j in range(0, i + 1, 4):
            low, high = max(reach[i, 0], reach[j, 2]) * antennas, min(reach[i, 1], reach[j, 3]) * antennas
            rows = four_rows(j * stride + low, stride, i + 1 - j)
            sums = four_dots(white, rows, 1, white, i * stride + low, 1, -1, high - low)
            put_four(gram, four_rows(i * count + j, 1, i + 1 - j), sums, 1)
        # Adding zero times the power turns an overflow into NaN, which marks the whole solve.
        diagonal = get(gram, i * count + i)
        put(gram, i * count + i, Complex(fma(diagonal.re, 0, diagonal.re + ridge), diagonal.im))


@inline
def _prefetch_share(array: Array, first_row: int, entry: int) -> None:
    """Of the rows for one register, as much as four of their complex entries take."""
    for line in range(0, 8 * LANES, 16):
        prefetch(array, first_row * array.shape[1] + 2 * LANES * entry + line)


@inline
def _unwhiten(factors: Array, direction: Array, unbias: Array, out: Array, user: int, pitch: int) -> None:
    """unbias F^H direction. Zero where `unbias` is, even for NaN."""
    parts, side = factors.shape[:2]
    for part in range(parts):
        for j in range(0, side, 4):
            at = part * side + j
            sums = four_dots(factors, four_rows(at * side + j, 1, side - j), side, direction, at, 1, -1, side - j)
            entries = four_rows(at * pitch + user, pitch, side - j)
            for r in range(4):
                w = scaled(sums[r], unbias)
                put(out, entries[r], Complex(if_greater(unbias, 0, w.re, 0), if_greater(unbias, 0, -w.im, 0)))


@kernel(
    reads(np.float32, 2), reads(np.complex64, 4), REAL, reads(np.int64, 2), reads(np.int64, 2), reads(np.int64, 3),
    reads(np.int64, 3), writes(np.float32, 2), writes(np.float32, 2), writes(np.float32, 2),
)  # fmt: skip
def _weights(
    estimates: Array, whitening: Array, ridge: float, sizes: Array, members: Array, sources: Array, reach: Array,
    scratch: Array, weights: Array, variance: Array,
) -> None:  # fmt: skip
    groups, parts, side = whitening.shape[:3]
    size = parts * side
    pitch, antennas = weights.shape[1] // (2 * size), size // sources.shape[2]
    length = estimates.shape[1] // (2 * variance.shape[1])
    stride = size | 1  # rows a power of two apart would evict each other from the cache
    channels, white, gram, column, direction = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    weight_lanes, variance_lanes = scratch[5], scratch[6]
    for entry in range(size * pitch):
        put(weight_lanes, entry, zero(scratch))
    for first in range(0, len(estimates), LANES):
        into_lanes(estimates, first, channels)
        done = 0
        for group in range(groups):
            factors, count = whitening[group], sizes[group, 1]
            for i in range(count):
                _whiten(channels, members[group, i] * length, sources[group, i], antennas, factors, white, i * stride)
            _gram(white, stride, count, reach[group], antennas, ridge, gram)
            # With the own users last, their solves need only the last rows of the inverse.
            invert_factor(gram, 0, count, 1e-6, count - sizes[group, 0])
            for k in range(count - sizes[group, 0], count):
                user = members[group, k]
                inverse_column(gram, count, k, column)
                for a in range(0, size, 4):  # the arrays are padded for this
                    _prefetch_share(estimates, first + LANES, done + a)
                    _prefetch_share(weights, first, done + a)
                    rows = (a, a + 1, a + 2, a + 3)
                    put_four(direction, rows, four_dots(white, rows, stride, column, 0, 1, 1, count), 1)
                done += size
                gain = real_dot(direction, 0, white, k * stride, size)
                unbias = if_greater(gain, _LEAST_GAIN, 1 / gain, 0)
                store(variance_lanes, user * LANES, if_greater(unbias, 0, get(column, k).re * unbias, np.inf))
                _unwhiten(factors, direction, unbias, weight_lanes, user, pitch)
        out_of_lanes(weight_lanes, weights, first)
        out_of_lanes(variance_lanes, variance, first)


KERNELS = (_weights,)


def mmse_weights(channels: Array, whitening: Array, groups: Groups, others_weight: float) -> tuple[Array, Array]:
    """Weights [block, cluster antenna, user], padded to a multiple of 8 users, and error variances [block, user].

    `channels` is [block, user, cluster antenna]. `whitening` is [group, part, side, side]: the lower-triangular
    diagonal blocks of F, zeros included, one for each radio or one for the whole cluster. A user whose channel is
    zero gets zero weights and an infinite variance, as do all users whose solve meets a channel that is not finite.
    """
    blocks, users, length = channels.shape
    count, most, places = groups.sources.shape
    parts, size = whitening.shape[1], length // groups.places * places
    require_shape("whitening", whitening, count, parts, size // parts, size // parts)
    if parts not in (1, places) or length % groups.places or groups.users != users:
        raise ValueError(f"channels of shape {channels.shape} do not fit the clusters")
    reach = groups.reach
    if parts == 1:
        reach = reach.copy()
        reach[..., 1::2] = places  # one triangle spreads each radio over all later ones
    pitch = round_up(users, 8)
    scratch = aligned((7, 2 * LANES * (max((length + 1) * pitch, most * most) + 9)), np.float32)
    weights, variance = aligned((blocks, size, pitch), np.complex64), np.empty((blocks, users), np.float32)
    _weights(
        channels.reshape(blocks, -1).view(np.float32), whitening, 1 / (others_weight or 1), *groups[:3], reach,
        scratch, weights.reshape(blocks, -1).view(np.float32), variance,
    )  # fmt: skip
    return weights, variance
