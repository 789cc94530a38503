import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import sharing as twin
from reference.despreading import cut_blocks
from reference.kernel_cases import as_received, assert_close, gaussian, quick, random_frames
from rxpipe.blocks.kernels.by_user import UserSums, combine_by_user
from rxpipe.blocks.kernels.grid import grid_of


@quick
@given(antennas=st.integers(1, 19), width=st.integers(1, 13), users=st.integers(1, 9), skip=st.integers(0, 4))
@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
def test_combining_agrees_with_the_twin(dtype, antennas, width, users, skip):
    rng = np.random.default_rng(1)
    frames, weights = random_frames(rng, (2, 5, 3 * width, antennas), dtype), gaussian(rng, 6, antennas, users + skip)
    found = combine_by_user(as_received(frames), grid_of(frames.shape, width), skip, weights, users)
    assert_close(found, twin.combine_by_user(cut_blocks(frames, width)[:, skip:], weights[..., :users]))


@quick
@given(blocks=st.integers(1, 5), samples=st.integers(1, 41), users=st.integers(1, 19))
@pytest.mark.parametrize("samples_adjacent", [False, True])
def test_sums_agree_with_the_twin(samples_adjacent, blocks, samples, users):
    rng, sums, parts = np.random.default_rng(2), UserSums(blocks, samples, users), []
    for _ in range(3):
        listed = rng.choice(users, rng.integers(1, users + 1), replace=False)
        values = gaussian(rng, blocks, samples, len(listed))
        values = as_received(values.swapaxes(1, 2)).swapaxes(1, 2) if samples_adjacent else as_received(values)
        parts.append((values, listed, gaussian(rng, blocks, users)))
        sums.add(*parts[-1])
    assert_close(sums.total(), twin.user_sums(parts, users))


def test_a_user_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="outside"):
        UserSums(1, 2, 3).add(np.zeros((1, 2, 1), np.complex64), np.array([3]), np.ones((1, 3)))
