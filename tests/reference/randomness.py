"""Twins of the counter-based random numbers."""

import numpy as np

GOLDEN = 0x9E3779B97F4A7C15


def mix(x):
    """One SplitMix64 step on a Python integer."""
    z = (x + GOLDEN) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def pilot_schedule(seed, blocks, users, pilots):
    draws = [[mix(mix(mix(seed) + user) + int(block)) for user in range(users)] for block in blocks]
    index = [[(draw >> 32) % pilots for draw in row] for row in draws]
    return np.array(index), np.array([[-1 if draw % 2 else 1 for draw in row] for row in draws])


def words(key, count):
    return np.array([mix(int(key) + i * GOLDEN) for i in range(count)], np.uint64)


def random_bytes(key, count):
    return words(key, count // 8 + 1).view(np.uint8)[:count]


def sfc64(state, count):
    generator = np.random.SFC64()
    generator.state = {**generator.state, "state": {"state": np.append(state, np.uint64(0))}}
    return generator.random_raw(count)


def gaussian(key, deviation, count):
    """Box-Muller: 16 radii and 16 angles give 16 cosine terms, then 16 sine terms."""
    groups = count // 16 + 1
    lanes = np.stack([sfc64(state, 2 * groups) for state in words(key, 24).reshape(3, 8).T], axis=1)
    for_radius, for_angle = lanes.view(np.uint32).reshape(groups, 2, 16).swapaxes(0, 1)
    uniform = ((for_radius >> 1).astype(np.float32) + np.float32(0.5)).astype(float) / 2**31
    angle = np.pi * (for_angle.view(np.int32) / 2**32 + for_radius % 2)
    radius = deviation * np.sqrt(-np.log(uniform))
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)]).ravel().view(complex)[:count]
