"""Götsch et al.'s receivers and Tyler's recursion from their equations: one block, dense, in double precision.

Channels X are [radio, antenna, user], with zeros outside the mask `serves` [radio, user].
"""

import itertools

import numpy as np


def tyler(shape, samples, weights):
    """On the shape C itself. Returns its inverse, with a trace of M."""
    size = len(shape)
    for y, weight in zip(samples, weights, strict=True):
        if y.any():
            shape = (1 - weight) * shape + weight * size * np.outer(y, y.conj()) / (
                y.conj() @ np.linalg.solve(shape, y)
            )
    inverse = np.linalg.inv(shape)
    return inverse * size / np.trace(inverse).real


def couplings(channels, combiners, starts):
    """Of [block, pair, antenna] and [block, antenna, pair]."""
    radios = [slice(start, end) for start, end in itertools.pairwise(starts)]
    each = [np.einsum("bja,bak->bjk", channels[:, own].astype(complex), combiners[:, :, own].conj()) for own in radios]
    return np.concatenate([radio.reshape(len(channels), -1) for radio in each], axis=1)


def cluster_weights(heard, variances):
    """For one user, from the other users' gains [radio, other] in each radio's unbiased estimate."""
    errors = heard @ heard.conj().T
    np.fill_diagonal(errors, variances)
    weights = np.linalg.solve(errors, np.ones(len(variances)))
    return weights / weights.sum().real, 1 / weights.sum().real


def combine_pairs(blocks, weights, factors, radios, users, everyone):
    """Of samples [block, sample, radio, antenna]."""
    out = np.zeros((*blocks.shape[:2], everyone), complex)
    for pair, (radio, user) in enumerate(zip(radios, users, strict=True)):
        out[:, :, user] += np.einsum(
            "bta,ba->bt", blocks[:, :, radio], (weights[:, :, pair] * factors[:, pair, None]).conj()
        )
    return out


def local_mmse(channels, serves, disturbances):
    """Equations 12 to 14, as unit vectors [radio, antenna, user]."""
    local = np.linalg.solve(disturbances + channels @ channels.conj().mT, channels)
    gains, vectors = local.conj().mT @ channels, np.zeros_like(channels)
    for user in np.flatnonzero(serves.any(axis=0)):
        cluster = np.flatnonzero(serves[:, user])
        own, others = local[cluster, :, user], np.delete(gains[cluster, user], user, axis=1)
        noise = np.einsum("la,lab,lb->l", own.conj(), disturbances[cluster], own)
        weights = np.linalg.solve(np.diag(noise) + others @ others.conj().T, gains[cluster, user, user])
        vectors[cluster, :, user] = own * weights[:, None] / np.linalg.norm(own * weights[:, None])
    return vectors


def zero_forcing(channels, serves):
    vectors = np.zeros_like(channels)
    for user in np.flatnonzero(serves.any(axis=0)):
        stacked = channels[serves[:, user]].reshape(-1, serves.shape[1])
        unit = stacked / np.maximum(np.linalg.norm(stacked, axis=0), 1e-30)
        own = unit[:, user]
        left, singular, _ = np.linalg.svd(unit * (abs(own.conj() @ unit) ** 2 < 1 - 1e-9), full_matrices=False)
        span = left[:, singular > 1e-5]
        rest = own - span @ (span.conj().T @ own)
        rest = rest if np.linalg.norm(rest) > 1e-5 else own
        vectors[serves[:, user], :, user] = (rest / np.linalg.norm(rest)).reshape(-1, channels.shape[1])
    return vectors


def nominal_couplings(vectors, channels, serves, unserved, even):
    """Equation 18, as [user of the vector, user of the channel]."""
    shares = serves / serves.sum(axis=0) if even else (abs(vectors) ** 2).sum(axis=1)
    return abs(np.einsum("lak,laj->kj", vectors.conj(), channels)) ** 2 + shares.T @ (unserved * ~serves)


def sinr(couplings, powers, noise=1.0):
    """Of couplings [receiver, sender]."""
    received = couplings * powers
    return received.diagonal() / (noise + received.sum(axis=1) - received.diagonal())


def pursuit_cost(window, low, weight):
    return np.linalg.svd(low, compute_uv=False).sum() + weight * np.linalg.norm(window - low, axis=0).sum()
