import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from reference import outer_sums as twin
from reference.kernel_cases import DOUBLE, SCALES, as_received, assert_close, gaussian, quick, random_clusters
from rxpipe.blocks.kernels.covariance import outer_sums


def case(sums=3, radios=5, places=3, antennas=3, terms=50, ragged=True):
    rng = np.random.default_rng(1)
    vectors, rows = gaussian(rng, 40, radios * antennas), rng.integers(40, size=(sums, terms))
    return vectors, rows, rng.random(terms), random_clusters(rng, sums, radios, places, ragged), antennas


@quick
@given(st.integers(1, 9), st.integers(0, 3), st.integers(1, 5), st.integers(1, 9), st.integers(0, 130), st.booleans())
@example(8, 0, 8, 4, 100, False)
@example(2, 12, 4, 16, 97, True)
def test_agrees_with_the_twin_in_double_precision(sums, unused_radios, places, antennas, terms, ragged):
    arguments = case(sums, places + unused_radios, places, antennas, terms, ragged)
    assert_close(outer_sums(*arguments), twin.outer_sums(*arguments), DOUBLE)


def test_sums_are_exactly_hermitian():
    sums = outer_sums(*case())
    np.testing.assert_array_equal(sums, sums.conj().mT)


@pytest.mark.parametrize("scale", [0, *SCALES])
def test_any_scale(scale):
    vectors, *rest = case()
    assert_close(outer_sums(vectors * scale, *rest), twin.outer_sums(vectors * scale, *rest), DOUBLE)


def test_takes_read_only_unaligned_arrays():
    *arrays, antennas = case()
    np.testing.assert_array_equal(outer_sums(*map(as_received, arrays), antennas), outer_sums(*arrays, antennas))


def test_a_sum_does_not_depend_on_the_others_in_the_call():
    vectors, rows, weights, clusters, antennas = case()
    alone = outer_sums(vectors, rows[2:], weights, clusters[2:], antennas)
    np.testing.assert_array_equal(alone, outer_sums(vectors, rows, weights, clusters, antennas)[2:])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_radio_spoils_only_the_sums_that_use_it(bad):
    vectors, rows, weights, _, antennas = case()
    clusters = np.array([[0, 1, 2], [1, 4, -1], [2, 3, 4]], np.int32)
    clean = outer_sums(vectors, rows, weights, clusters, antennas)
    vectors[:, :antennas] = bad
    sums = outer_sums(vectors, rows, weights, clusters, antennas)
    assert not np.isfinite(sums[0]).all()
    np.testing.assert_array_equal(sums[1:], clean[1:])


def test_refuses_indices_out_of_range():
    vectors, rows, weights, clusters, antennas = case()
    with pytest.raises(ValueError, match="rows holds"):
        outer_sums(vectors, rows - 40, weights, clusters, antennas)
    with pytest.raises(ValueError, match="clusters holds"):
        outer_sums(vectors, rows, weights, clusters + 5, antennas)
