import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import combining as twin
from reference.despreading import cut_blocks
from reference.kernel_cases import SCALES, as_received, assert_close, gaussian, quick, random_clusters, random_frames
from rxpipe.blocks.kernels.arrays import cluster_channels, round_up
from rxpipe.blocks.kernels.combine import combine
from rxpipe.blocks.kernels.grid import grid_of

sample_types = pytest.mark.parametrize("dtype", [np.complex64, np.int16])
dense_and_clustered = pytest.mark.parametrize("places", [5, 3])


class Case:
    def __init__(self, places, dtype=np.complex64, users=9, radios=5, antennas=3, slots=7, width=5, positions=3):
        rng = np.random.default_rng(1)
        self.antennas, self.width, self.skip = antennas, width, min(4, slots * width - 1)
        self.clusters = random_clusters(rng, users, radios, places, ragged=places < radios)
        self.columns = cluster_channels(self.clusters, antennas)
        self.frames = random_frames(rng, (2, slots, width * positions, radios * antennas), dtype)
        self.weights = np.zeros((2 * positions, places * antennas, round_up(users, 8)), np.complex64)
        self.weights[:, :, :users] = gaussian(rng, 2 * positions, places * antennas, users) * (self.columns.T >= 0)

    def run(self):
        return combine(self.frames, grid_of(self.frames.shape, self.width), self.skip, self.weights, self.columns)

    def expected(self):
        blocks = cut_blocks(self.frames, self.width)[:, self.skip :]
        return twin.combine(blocks, self.weights, self.clusters, self.antennas)


@sample_types
@quick
@given(st.integers(1, 5), st.integers(0, 2), *(st.integers(1, most) for most in (18, 6, 14, 12, 3)))
def test_agrees_with_the_twin(dtype, places, unused_radios, users, antennas, slots, width, positions):
    case = Case(places, dtype, users, places + unused_radios, antennas, slots, width, positions)
    assert_close(case.run(), case.expected())


@sample_types
@pytest.mark.parametrize("users", [1, 8, 9, 17, 33])
@pytest.mark.parametrize(("radios", "places", "antennas"), [(8, 8, 4), (5, 5, 3), (16, 4, 16), (80, 4, 4)])
def test_agrees_with_the_twin_on_full_blocks(dtype, users, radios, places, antennas):
    case = Case(places, dtype, users, radios, antennas, slots=14, width=12, positions=1)
    assert_close(case.run(), case.expected())


@dense_and_clustered
@pytest.mark.parametrize("scale", [0, *SCALES])
def test_any_scale(places, scale):
    case = Case(places)
    case.frames *= scale
    assert_close(case.run(), case.expected())


@sample_types
@dense_and_clustered
def test_takes_read_only_unaligned_arrays(places, dtype):
    case = Case(places, dtype)
    expected = case.run()
    case.frames, case.weights = as_received(case.frames), as_received(case.weights)
    np.testing.assert_array_equal(case.run(), expected)


@dense_and_clustered
def test_a_block_does_not_depend_on_the_others_in_the_call(places):
    case = Case(places)
    every = case.run()
    case.frames, case.weights = case.frames[1:, :, 5:10].copy(), case.weights[4:5]
    np.testing.assert_array_equal(case.run(), every[4:5])


@dense_and_clustered
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_sample_spoils_only_its_own_estimates_of_the_users_served(places, bad):
    case = Case(places)
    clean = case.run()
    case.frames[0, 1, 5, 0] = bad  # block 1, data sample 1, radio 0
    out, served = case.run(), case.clusters[:, 0] == 0
    assert served.any() and not np.isfinite(out[1, 1, served]).any()
    out[1, 1, served] = clean[1, 1, served]
    np.testing.assert_array_equal(out, clean)


@dense_and_clustered
@pytest.mark.parametrize("skip", [0, 11, 12, 25, 34])
def test_any_number_of_pilots_is_skipped(places, skip):
    case = Case(places)
    case.skip = skip
    assert_close(case.run(), case.expected())


def test_a_band_too_wide_for_its_weights_to_stay_in_the_cache():
    case = Case(8, users=17, radios=8, antennas=8, slots=3, width=12, positions=50)
    assert_close(case.run(), case.expected())


def test_refuses_what_does_not_fit():
    case = Case(3)
    case.columns = case.columns + 15
    with pytest.raises(ValueError, match="antennas holds"):
        case.run()
    case.weights = case.weights[1:]
    with pytest.raises(ValueError, match="weights has shape"):
        case.run()
