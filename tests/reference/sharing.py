"""The radios' shares in a combiner, written out in full."""

import numpy as np


def products(a, b, table, conjugate):
    a, b = (each.reshape(len(each), -1).astype(complex) for each in (a, b))
    return ((a.conj() if conjugate else a)[:, table[..., 0]] * b[:, table[..., 1]]).sum(axis=2)


def solution(channels, user):
    """x / x[user] and the SINR, where (I + Aᴴ A) x = e, from whitened channels A [block, antenna, user]."""
    channels = channels.astype(complex)
    x = np.linalg.inv(np.eye(channels.shape[2]) + channels.conj().mT @ channels)[:, :, user]
    return x / x[:, [user]], 1 / x[:, user].real - 1


def combine_by_user(blocks, weights):
    """wᴴ y [block, user, sample], from blocks [block, sample, antenna] and weights [block, antenna, user]."""
    return np.einsum("bak,bta->bkt", weights.conj().astype(complex), blocks)


def user_sums(parts, users):
    """From each radio's (values [block, sample, listed], listed users, factors [block, user])."""
    return sum(values.astype(complex) @ np.eye(users)[listed] * factors[:, None] for values, listed, factors in parts)
