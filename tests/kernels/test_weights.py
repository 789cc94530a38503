import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import combining as twin
from reference.kernel_cases import SCALES, as_received, assert_close, gaussian, quick, random_clusters
from rxpipe.blocks.kernels.arrays import cluster_channels
from rxpipe.blocks.kernels.weights import mmse_weights, plan_groups

SOLVE = 2e-4  # single precision times the condition of these systems


class Case:
    def __init__(self, blocks=19, users=9, radios=5, places=5, antennas=3, whole=False, others=1.0, ragged=False):
        rng = np.random.default_rng(1)
        self.others, self.users = others, users
        self.clusters = random_clusters(rng, users, radios, places, ragged)
        alike = np.unique(self.clusters, axis=0, return_inverse=True)[1].ravel()
        self.group_of = alike if others else np.arange(users)
        used = cluster_channels(self.clusters, antennas) >= 0
        self.channels = gaussian(rng, blocks, *used.shape) * used
        parts, side = (1, places * antennas) if whole else (places, antennas)
        roots = gaussian(rng, self.group_of.max() + 1, parts, side, 2 * side, dtype=complex)
        self.whitening = np.tril(np.linalg.inv(np.linalg.cholesky(roots @ roots.conj().mT / side))).astype(np.complex64)

    def run(self):
        groups = plan_groups(self.clusters, self.group_of, self.others > 0)
        weights, variance = mmse_weights(self.channels, self.whitening, groups, self.others)
        assert weights.shape[2] % 8 == 0 and not weights[:, :, self.users :].any()
        return weights[:, :, : self.users], variance

    def check(self):
        weights, variance = self.run()
        expected = twin.mmse_weights(self.channels, self.clusters, self.group_of, self.whitening, self.others)
        # Each user is judged on its own scale.
        norms = np.linalg.norm(expected[0], axis=1, keepdims=True)
        assert_close(weights / norms, expected[0] / norms, SOLVE)
        np.testing.assert_allclose(variance, expected[1], rtol=SOLVE)


@pytest.mark.parametrize("others", [1.0, 0.3, 0.0])
@pytest.mark.parametrize("whole", [False, True])
@quick
@given(*(st.integers(1, most) for most in (35, 12, 4, 5)), st.integers(0, 4), st.booleans())
def test_agrees_with_the_twin(whole, others, blocks, users, places, antennas, unused_radios, ragged):
    Case(blocks, users, places + unused_radios, places, antennas, whole, others, ragged).check()


@pytest.mark.parametrize("users", [1, 8, 9, 17, 33])
@pytest.mark.parametrize(("radios", "places", "antennas"), [(8, 8, 4), (5, 5, 3), (16, 4, 16), (80, 4, 4)])
def test_agrees_with_the_twin_on_large_systems(users, radios, places, antennas):
    Case(2, users, radios, places, antennas).check()


def test_a_strong_user_does_not_spoil_a_weak_one():
    case = Case()
    case.channels *= np.logspace(0, 3, 9, dtype=np.float32)[:, None]
    case.check()


@pytest.mark.parametrize("scale", SCALES)
def test_any_scale(scale):
    case = Case()
    case.channels *= scale
    case.whitening /= scale
    case.check()


def test_takes_read_only_unaligned_arrays():
    case = Case()
    expected = case.run()
    case.channels, case.whitening = as_received(case.channels), as_received(case.whitening)
    np.testing.assert_equal(case.run(), expected)


@pytest.mark.parametrize("places", [5, 2])
@pytest.mark.parametrize("part", [slice(0, 1), slice(2, 19), slice(18, 19)])
def test_a_block_does_not_depend_on_the_others_in_the_call(part, places):
    case = Case(places=places)
    weights, variance = case.run()
    case.channels = case.channels[part]
    np.testing.assert_equal(case.run(), (weights[part], variance[part]))


@pytest.mark.parametrize("others", [1.0, 0.0])
def test_a_silent_user_gets_no_weights_and_an_infinite_variance(others):
    case = Case(others=others)
    case.channels[:, 3] = 0
    weights, variance = case.run()
    assert not weights[:, :, 3].any() and np.isposinf(variance[:, 3]).all()
    assert np.isfinite(weights).all() and np.isfinite(np.delete(variance, 3, axis=1)).all()


def test_strong_users_with_one_channel_stay_finite():
    case = Case()
    case.channels[:] = 1e4 * case.channels[:, :1]
    weights, variance = case.run()
    assert np.isfinite(weights).all() and (variance > 0).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_bad_channel_leaves_nothing_known_in_its_block_alone(bad):
    case = Case()
    expected = case.run()
    case.channels[4, 2, 1] = bad
    expected[0][4], expected[1][4] = 0, np.inf
    np.testing.assert_equal(case.run(), expected)


def test_refuses_what_does_not_fit():
    with pytest.raises(ValueError, match="cannot share one solve"):
        plan_groups(np.array([[0], [1]]), np.array([0, 0]), True)
    case = Case()
    case.channels = case.channels[:, 1:].copy()
    with pytest.raises(ValueError, match="do not fit the clusters"):
        case.run()
