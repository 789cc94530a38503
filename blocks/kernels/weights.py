"""Unbiased MMSE combiners, with one coherence block in each lane.

For user k, on its cluster's antennas: w is parallel to (Z + c H H^H)^-1 h_k and w^H h_k = 1.
H holds the channels of the users heard there. With F Z F^H = I and A = F H, that is
F^H A (I / c + A^H A)^-1 e_k, which stays accurate in single precision where a factor of the
large matrix does not. Users in one group share Z, H and the solve. With c = 0, H is h_k alone.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array, aligned, require_range, require_shape, round_up
from .compiler import REAL, inline, kernel, reads, writes
from .lanes import Complex, conj, constant, dot, get, invert_factor, mac, put, scaled, zero
from .tiles import gather_transposed, load_transposed, store_tile
from .vector import fma, if_greater, store

_LANES = 16
_LEAST_GAIN = 1e-12  # below this SINR nothing is known of a user


class Groups(NamedTuple):
    """Who takes part in each group's solve. Members are listed with the group's own users first."""

    sizes: Array  # [group, 2]: own users, members
    members: Array  # [group, member]: the user
    sources: Array  # [group, member, place]: where that radio is in the member's own cluster, or -1
    reach: Array  # [group, member, 2]: the first place with a source, and one past the last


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
        heard = (place_of[:, clusters[own[0]]] >= 0).any(axis=1) & (group_of != group) & multi_user
        lists.append((own, np.concatenate([own, np.flatnonzero(heard)])))
    sizes = np.array([(len(own), len(everyone)) for own, everyone in lists])
    members = np.stack([np.resize(everyone, sizes[:, 1].max()) for _, everyone in lists])
    sources = place_of[members[:, :, None], clusters[members[:, 0]][:, None]]
    present = sources >= 0
    reach = np.stack([present.argmax(axis=2), places - present[..., ::-1].argmax(axis=2)], axis=2)
    return Groups(sizes, members, np.ascontiguousarray(sources), reach)


@inline
def _into_lanes(source: Array, first: int, rows: Array, lanes: Array) -> None:
    blocks, length = source.shape
    for lane in range(_LANES):
        rows[lane] = min(first + lane, blocks - 1) * length
    for i in range(0, length, _LANES):
        store_tile(lanes, i * _LANES, _LANES, gather_transposed(source, i, rows, 0, length - i))


@inline
def _out_of_lanes(lanes: Array, target: Array, first: int) -> None:
    blocks, length = target.shape
    for i in range(0, length, _LANES):
        rows = load_transposed(lanes, i * _LANES, _LANES)
        for lane in range(_LANES):
            if first + lane < blocks:
                store(target, (first + lane) * length + i, rows[lane], length - i)


@inline
def _whiten(channels: Array, own: int, sources: Array, factors: Array, white: Array, row: int) -> None:
    """One member's channel, moved to this cluster's places and multiplied by F."""
    parts, side = factors.shape[:2]
    antennas = parts * side // len(sources)
    for place in range(len(sources)):
        for a in range(antennas):
            absent = sources[place] < 0
            put(
                white,
                row + place * antennas + a,
                zero(white) if absent else get(channels, own + sources[place] * antennas + a),
            )
    for part in range(parts):
        start = row + part * side
        if side == antennas and sources[part] < 0:
            continue
        for i in range(side - 1, -1, -1):
            total = zero(white)
            for j in range(i + 1):
                total = mac(total, constant(white, factors[part, i, j]), get(white, start + j))
            put(white, start + i, total)


@inline
def _inverse_gram(white: Array, size: int, count: int, reach: Array, ridge: float, gram: Array) -> None:
    """Leaves T in `gram`, where T^H T = (ridge I + A^H A)^-1."""
    for i in range(count):
        for j in range(i + 1):
            low, high = max(reach[i, 0], reach[j, 0]), min(reach[i, 1], reach[j, 1])
            entry = dot(white, j * size + low, white, i * size + low, high - low)
            # Adding zero times the power turns an overflow into NaN, which marks the whole solve.
            put(gram, i * count + j, Complex(fma(entry.re, 0, entry.re + ridge), entry.im) if i == j else entry)
    invert_factor(gram, 0, count, 1e-6)


@inline
def _direction(white: Array, size: int, count: int, gram: Array, k: int, column: Array, out: Array) -> None:
    """column = T^H T e_k, and out = A column."""
    for i in range(count):
        total = zero(gram)
        for j in range(max(i, k), count):
            total = mac(total, conj(get(gram, j * count + i)), get(gram, j * count + k))
        put(column, i, total)
    for a in range(0, size, 4):  # both arrays are padded for this
        first = second = third = fourth = zero(white)
        for i in range(count):
            x, at = get(column, i), i * size + a
            first, second = mac(first, get(white, at), x), mac(second, get(white, at + 1), x)
            third, fourth = mac(third, get(white, at + 2), x), mac(fourth, get(white, at + 3), x)
        put(out, a, first)
        put(out, a + 1, second)
        put(out, a + 2, third)
        put(out, a + 3, fourth)


@kernel(
    reads(np.float32, 2), reads(np.complex64, 4), REAL, reads(np.int64, 2), reads(np.int64, 2), reads(np.int64, 3),
    reads(np.int64, 3), writes(np.int64, 1), writes(np.float32, 2), writes(np.float32, 2), writes(np.float32, 2),
)  # fmt: skip
def _weights(
    estimates: Array, whitening: Array, ridge: float, sizes: Array, members: Array, sources: Array, reach: Array,
    rows: Array, scratch: Array, weights: Array, variance: Array,
) -> None:  # fmt: skip
    groups, parts, side = whitening.shape[:3]
    size = parts * side
    pitch = weights.shape[1] // (2 * size)
    channels, white, gram, column, direction = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    weight_lanes, variance_lanes = scratch[5], scratch[6]
    for entry in range(size * pitch):
        put(weight_lanes, entry, zero(scratch))
    for first in range(0, len(estimates), _LANES):
        _into_lanes(estimates, first, rows, channels)
        for group in range(groups):
            factors, count = whitening[group], sizes[group, 1]
            for i in range(count):
                _whiten(channels, members[group, i] * size, sources[group, i], factors, white, i * size)
            _inverse_gram(white, size, count, reach[group], ridge, gram)
            for k in range(sizes[group, 0]):
                user = members[group, k]
                _direction(white, size, count, gram, k, column, direction)
                gain = dot(direction, 0, white, k * size, size).re
                unbias = if_greater(gain, _LEAST_GAIN, 1 / gain, 0)
                store(variance_lanes, user * _LANES, if_greater(gain, _LEAST_GAIN, get(column, k).re * unbias, np.inf))
                for part in range(parts):
                    for j in range(side):
                        total = zero(scratch)
                        for i in range(j, side):
                            total = mac(
                                total, conj(constant(white, factors[part, i, j])), get(direction, part * side + i)
                            )
                        total = scaled(total, unbias)
                        total = Complex(if_greater(unbias, 0, total.re, 0), if_greater(unbias, 0, total.im, 0))
                        put(weight_lanes, (part * side + j) * pitch + user, total)
        _out_of_lanes(weight_lanes, weights, first)
        _out_of_lanes(variance_lanes, variance, first)


KERNELS = (_weights,)


def mmse_weights(channels: Array, whitening: Array, groups: Groups, others_weight: float) -> tuple[Array, Array]:
    """Weights [block, cluster antenna, user], padded to a multiple of 8 users, and error variances [block, user].

    `channels` is [block, user, cluster antenna]. `whitening` is [group, part, side, side]: the lower-triangular
    diagonal blocks of F, one for each radio or one for the whole cluster. A user whose channel is zero gets
    zero weights and an infinite variance, as do all users whose solve meets a channel that is not finite.
    """
    blocks, users, size = channels.shape
    count, most, places = groups.sources.shape
    parts = whitening.shape[1]
    require_shape("whitening", whitening, count, parts, size // parts, size // parts)
    require_range("the groups' users", groups.members, 0, users)
    if parts not in (1, places) or size % places or groups.sizes[:, 0].sum() != users:
        raise ValueError(f"channels of shape {channels.shape} do not fit the clusters")
    reach = groups.reach * (size // places)
    if parts == 1:
        reach[..., 1] = size  # one triangle spreads each radio over all later ones
    pitch = round_up(users, 8)
    scratch = aligned((7, 2 * _LANES * (max(size * pitch, most * most) + 9)), np.float32)
    weights, variance = aligned((blocks, size, pitch), np.complex64), np.empty((blocks, users), np.float32)
    _weights(
        channels.reshape(blocks, -1).view(np.float32), whitening, 1 / (others_weight or 1), *groups[:3], reach,
        np.empty(_LANES, np.int64), scratch, weights.reshape(blocks, -1).view(np.float32), variance,
    )  # fmt: skip
    return weights, variance
