import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from reference import user_centric
from reference.kernel_cases import as_received, assert_close, gaussian, quick, random_frames
from rxpipe.blocks.kernels.by_user import combine_pairs
from rxpipe.blocks.kernels.cluster_weights import ClusterWeights, couplings
from rxpipe.blocks.kernels.grid import grid_of

sizes = given(st.integers(1, 19), st.integers(1, 6), st.integers(1, 11), st.integers(1, 18), st.integers(0, 2**32))


def random_pairs(rng, radios, users):
    """Some radios serve nobody, and some users have no radio."""
    serves = rng.random((radios, users)) < rng.choice([0, 0.5, 0.9], (radios, 1))
    serves[rng.integers(radios), rng.integers(users)] = True
    radio, user = np.nonzero(serves)
    return radio, user.copy(), np.searchsorted(radio, np.arange(radios + 1))


@quick
@sizes
def test_couplings_agree_with_their_twin(blocks, radios, users, antennas, seed):
    rng = np.random.default_rng(seed)
    starts = random_pairs(rng, radios, users)[2]
    channels, combiners = gaussian(rng, blocks, starts[-1], antennas), gaussian(rng, blocks, antennas, starts[-1] + 3)
    expected = user_centric.couplings(channels, combiners, starts)
    assert_close(couplings(as_received(channels), as_received(combiners), starts), expected)


@quick
@sizes
def test_weights_agree_with_their_twin(blocks, radios, users, _, seed):
    rng = np.random.default_rng(seed)
    _radio, user, starts = random_pairs(rng, radios, users)
    served = np.split(user, starts[1:-1])
    heard = [gaussian(rng, blocks, len(own), len(own)) for own in served]
    dense = np.zeros((blocks, len(user), users), complex)
    for start, own, matrix in zip(starts, served, heard, strict=False):
        dense[:, start : start + len(own), own] = matrix.mT * (1 - np.eye(len(own)))
    variances = ((abs(dense) ** 2).sum(axis=2) + 10 ** rng.uniform(0, 2, (blocks, len(user)))).astype(np.float32)
    flat = np.concatenate([matrix.reshape(blocks, -1) for matrix in heard], axis=1)
    weights, errors = ClusterWeights(served, users)(as_received(flat), as_received(variances))
    assert np.isinf(errors[:, np.setdiff1d(range(users), user)]).all()
    for block, each in ((block, each) for block in range(blocks) for each in set(user)):
        expected, error = user_centric.cluster_weights(dense[block, user == each], variances[block, user == each])
        assert_close(weights[block, user == each], expected, 5e-4)
        assert abs(errors[block, each] / error - 1) < 5e-4


def test_a_radio_that_knows_nothing_gets_no_weight():
    variances = np.array([[np.inf, 2], [np.inf, np.inf], [1, 1]], np.float32)
    weights, errors = ClusterWeights([[0], [0]], 1)(np.zeros((3, 2), np.complex64), variances)
    assert_close(weights, np.array([[0, 1], [0, 0], [0.5, 0.5]]))
    np.testing.assert_allclose(errors[:, 0], [2, np.inf, 0.5], rtol=1e-4)


@quick
@sizes
def test_combining_pairs_agrees_with_its_twin(width, radios, users, antennas, seed):
    rng = np.random.default_rng(seed)
    radio, user, starts = random_pairs(rng, radios, users)
    shape, skip = (2, 3, 2 * width, radios * antennas), rng.integers(3 * width)
    frames = random_frames(rng, shape, rng.choice([np.complex64, np.int16]))
    weights, factors = gaussian(rng, 4, antennas, len(user) + seed % 3), gaussian(rng, 4, len(user))
    found = combine_pairs(as_received(frames), grid_of(shape, width), skip, weights, factors, starts, user, users)
    values = frames @ [1, 1j] if frames.dtype == np.int16 else frames
    blocks = values.reshape(2, 3, 2, width, -1).swapaxes(1, 2).reshape(4, -1, radios, antennas)[:, skip:]
    assert_close(found, user_centric.combine_pairs(blocks.astype(complex), weights, factors, radio, user, users))
