"""The generator's stream, gathered for tests, and its stated covariances written out in full."""

import numpy as np
from scipy.linalg import block_diag

from rxpipe import Setup
from rxpipe.blocks.messages import Slots, Truth
from rxpipe.blocks.sources.generator import Generator


def generate(air, frames, **settings):
    """Complex samples [frame, slot, subcarrier, channel], and the Truth messages."""
    generator = Generator(**settings)
    generator.start(Setup(air, frames=frames))
    messages = list(generator.stream())
    samples = np.concatenate([message.samples for message in messages if isinstance(message, Slots)])
    if samples.dtype == np.int16:
        samples = samples.astype(np.float32).view(np.complex64)
    shape = (frames, air.block_slots, air.subcarriers, air.channels)
    return samples.reshape(shape), [message for message in messages if isinstance(message, Truth)]


def by_block(messages, field):
    """A field of several messages as one array [block, ...]."""
    joined = np.concatenate([getattr(message, field) for message in messages])
    return joined.reshape(-1, *joined.shape[2:])


def covariances(truth):
    """[user, channel, channel]"""
    pairs = zip(truth.direct.astype(complex), truth.scattered, strict=True)
    return np.array([np.outer(ray, ray.conj()) + block_diag(*blocks) for ray, blocks in pairs])


def powers(truth):
    """Received per antenna over the noise, [user, radio]."""
    per_channel = covariances(truth).diagonal(0, 1, 2).real
    return per_channel.reshape(truth.scattered.shape[:3]).mean(axis=2) / truth.noise_power
