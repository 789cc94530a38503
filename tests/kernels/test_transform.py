import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from reference.transforming import bins_of
from rxpipe.blocks.kernels.transform import Transform


def frames_of(rng, integers, *shape):
    """As the kernel takes them, and as complex numbers."""
    parts = rng.integers(-3000, 3000, (*shape, 2)).astype(np.int16)
    values = parts.astype(np.float32).view(np.complex64)[..., 0]
    return parts if integers else values, values


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(1, 17), st.integers(1, 13), st.integers(1, 3), st.integers(1, 19), st.booleans())
@example(14, 12, 10, 32, False)
@example(100, 1, 1, 4, True)
def test_matches_its_twin_and_any_batching_of_slots_gives_the_same_bits(slots, width, positions, channels, integers):
    rng = np.random.default_rng(slots * width)
    samples, values = frames_of(rng, integers, 3, slots, positions * width, channels)
    transform = Transform(slots, width, positions, channels)
    whole = transform.frames(samples)
    np.testing.assert_allclose(whole, bins_of(values, width), atol=0.02)
    for frame, share in enumerate((1.0, 0.5, 0.1)):
        cuts = [0, *np.flatnonzero(rng.random(slots - 1) < share) + 1, slots]
        found = [transform.add(first, samples[frame, first:end]) for first, end in itertools.pairwise(cuts)]
        assert found[:-1] == [None] * (len(cuts) - 2)
        assert found[-1].tobytes() == whole[frame].tobytes()


def test_a_bad_sample_spoils_its_own_block_and_antenna_alone():
    samples, _ = frames_of(np.random.default_rng(0), False, 2, 7, 15, 5)
    samples[0, 6, 9, 4] = np.nan
    spoilt = ~np.isfinite(Transform(7, 5, 3, 5).frames(samples)).all(axis=2)
    assert np.argwhere(spoilt).tolist() == [[0, 1, 4]]


def test_refuses_what_does_not_fit():
    transform = Transform(4, 2, 1, 3)
    with pytest.raises(ValueError, match="has shape"):
        transform.frames(np.zeros((1, 4, 2, 4), np.complex64))
    with pytest.raises(ValueError, match="not in a frame"):
        transform.add(3, np.zeros((2, 2, 3), np.complex64))
